//! Parsers for the values that several keys take.

use std::ops::RangeInclusive;

use super::mistake::{Mistake, with_advice};
use super::units::{self, A_SIZE};

const MIN_BARE_BYTES: f64 = 4096.0;
pub const TO_HAVE_NONE: &str = ", or remove the key to have none";

/// For a key to which people give `0` or `max` when they mean to leave it out.
pub fn optional<T>(
    parse: impl Fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<T, String> {
    move |text| parse(text).map_err(|advice| format!("{advice}{TO_HAVE_NONE}"))
}

/// A parser of whole numbers in `range`.
pub fn whole_number(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let text = text.trim();
        // Not `1.000`, which is a thousand in much of the world.
        let whole = text
            .strip_suffix(".0")
            .or(text.strip_suffix(".00"))
            .unwrap_or(text);
        (whole.parse().ok().filter(|number| range.contains(number))).ok_or_else(|| {
            format!(
                "write a whole number from {} to {}",
                range.start(),
                range.end()
            )
        })
    }
}

pub fn truth(text: &str) -> Result<bool, String> {
    (text.trim().to_lowercase().parse()).map_err(|_| "write true or false".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    with_advice(text, A_SIZE, size_with_unit)
}

/// A size, but not a small bare number, whose unit was surely forgotten.
pub fn size_with_unit(text: &str) -> Result<u64, Mistake> {
    match text.trim().parse::<f64>() {
        Ok(number) if number > 0.0 && number < MIN_BARE_BYTES => {
            Err(Mistake::new("it has no unit", [format!("{number}MiB")]))
        }
        _ => units::size(text),
    }
}

/// For an override or a child's section, where `none` takes away what the class would have.
pub fn unless_none(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.trim().eq_ignore_ascii_case("none"))
}
