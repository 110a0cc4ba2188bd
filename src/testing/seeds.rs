//! Running a test once for each of many seeds, or again for the one that failed.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

fn number(variable: &str) -> Option<u64> {
    let value = std::env::var(variable).ok()?;
    Some(
        value
            .parse()
            .unwrap_or_else(|_| panic!("{variable} is not a number")),
    )
}

/// `QOSFS_SEED` gives the first seed, and `QOSFS_SEEDS` how many to try. The first alone is a replay.
pub fn seeds(usual_count: u64) -> Range<u64> {
    let first = number("QOSFS_SEED");
    let count = number("QOSFS_SEEDS").unwrap_or(if first.is_some() { 1 } else { usual_count });
    first.unwrap_or(0)..first.unwrap_or(0) + count
}

/// Tries them all, so that one run shows every failure.
pub fn for_each_seed(usual_count: u64, mut test: impl FnMut(u64)) {
    let fails = |seed: &u64| {
        let outcome = catch_unwind(AssertUnwindSafe(|| test(*seed)));
        outcome
            .inspect_err(|_| eprintln!("QOSFS_SEED={seed} replays this failure"))
            .is_err()
    };
    let failed: Vec<_> = seeds(usual_count).filter(fails).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
