//! Figures as people read them.

use std::collections::BTreeMap;

use crate::config::{format_amount, format_duration};
use crate::runtime::SECOND;

pub fn format_seconds(seconds: f64) -> String {
    format_duration((seconds * SECOND as f64).round() as u64)
}

pub fn format_percentage(part: f64, whole: f64) -> String {
    if whole > 0.0 {
        format!("{:.1}%", 100.0 * part / whole)
    } else {
        "-".into()
    }
}

/// Such as `limit 50MB/s, limit_iops 100/s`.
pub fn format_limits(limits: &BTreeMap<String, u64>) -> String {
    let keyed =
        (limits.iter()).map(|(key, amount)| format!("{key} {}", format_amount(key, *amount)));
    keyed.collect::<Vec<_>>().join(", ")
}
