//! How the benchmarks and the simulator present their results.

mod chart;

pub use chart::{Band, Panel, Series, svg};

/// What a command has found, in each of the forms that it can be asked for.
#[derive(Default)]
pub struct LabReport {
    pub text: String,
    pub json: serde_json::Value,
    pub panels: Vec<Panel>,
}

/// A quantity with about three significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 | 100.0.. => format!("{value:.0}"),
        1.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

pub fn percent(fraction: f64) -> String {
    format!("{:.1}%", 100.0 * fraction)
}

/// `part / whole`, where a part of nothing is zero.
pub fn fraction(part: f64, whole: f64) -> f64 {
    if whole == 0.0 { 0.0 } else { part / whole }
}
