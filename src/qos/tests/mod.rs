//! The properties of the policies, in virtual time.

/// Asserts that a figure lies in a range, and prints it for `--nocapture`.
macro_rules! assert_in {
    ($figure:expr, $range:expr) => {{
        let (figure, range) = ($figure, $range);
        let report = format!("{} is {figure:.2?}, for {range:.2?}", stringify!($figure));
        println!("{report}");
        assert!(range.contains(&figure), "{report}");
    }};
}

mod cache;
mod fair;
mod queues;
mod rates;
mod reward;
mod rig;

/// A class file with the classes `low` and `high`. `more` goes on in the table of `high`.
fn two_classes(policy: &str, low: u32, high: u32, more: &str) -> String {
    format!(
        "[scheduler]\npolicy = '{policy}'\n[class.low]\nweight = {low}\n[class.high]\nweight = {high}\n{more}"
    )
}

fn near(target: f64, tolerance: f64) -> std::ops::RangeInclusive<f64> {
    target - tolerance..=target + tolerance
}
