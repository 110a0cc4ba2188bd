//! How `fsck` and `scrub` print what they found.

use std::fmt::Write;

use crate::fs::{Finding, Report};
use crate::store::Repair;

/// A line for each finding, and then what it comes to. `repair_command` is what mends the rest.
pub fn describe(report: &Report, repair_command: &str) -> String {
    let mut text = String::new();
    let mut line = |line: std::fmt::Arguments| writeln!(text, "{line}").expect("a string grows");
    for Finding { text, repair } in &report.repaired {
        let label = if *repair == Repair::Whole {
            "repaired"
        } else {
            "lost"
        };
        line(format_args!("{label}: {text}"));
    }
    for Finding { text, repair } in &report.remaining {
        let label = match repair {
            Repair::Whole => "repairable",
            Repair::WithLoss => "repairable with loss",
            Repair::Impossible => "beyond repair",
        };
        line(format_args!("{label}: {text}"));
    }
    let (files, repaired, remaining) = (
        count(report.files, "file"),
        report.repaired.len(),
        report.remaining.len(),
    );
    match repaired + remaining {
        0 => line(format_args!("{files}, no problems")),
        all => line(format_args!(
            "{files}, {}: {repaired} dealt with, {remaining} left",
            count(all as u64, "problem")
        )),
    }
    let has_left = |repair| {
        report
            .remaining
            .iter()
            .any(|finding| finding.repair == repair)
    };
    if has_left(Repair::WithLoss) {
        line(format_args!(
            "If the devices are failing, copy them first. Then {repair_command}."
        ));
    } else if has_left(Repair::Whole) {
        line(format_args!("To repair it, {repair_command}."));
    }
    if has_left(Repair::Impossible) {
        line(format_args!(
            "Restore the files with damaged data from a backup. Their other parts can still be read."
        ));
    }
    text
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
