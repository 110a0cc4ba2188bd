//! The ledger as the stats and `df` show it.

use super::ledger::{Account, Ledger, Standing, left_under};
use crate::backend::Statfs;
use crate::stats::{ClassUsage, UNOWNED, UsageReport};
use crate::store::layout::BLOCK;
use crate::store::layout::object::ClassKey;

pub fn report(ledger: &Ledger) -> UsageReport {
    let usage = |(key, account): (&ClassKey, &Account)| {
        let parent = account
            .parent
            .and_then(|key| Some(label(key, ledger.get(key)?)));
        let usage = ClassUsage {
            parent,
            automatic: account.standing == Standing::Automatic,
            gone: account.standing == Standing::Gone && *key != ClassKey::NOBODY,
            used_bytes: account.total.blocks.saturating_mul(BLOCK),
            files: account.total.files,
            limit_space: account.keys.limit_bytes,
            limit_files: account.keys.limit_files,
            reserve_space: account.keys.reserve_bytes,
            kept_bytes: account.slack().saturating_mul(BLOCK),
        };
        (label(*key, account), usage)
    };
    let mut report = UsageReport::new();
    for (key, account) in ledger.accounts() {
        let (label, usage) = usage((key, account));
        // An account that was made anew has its old name and another number.
        match report.contains_key(&label) {
            true => report.insert(account.names.name.clone(), usage),
            false => report.insert(label, usage),
        };
    }
    report
}

pub fn label(key: ClassKey, account: &Account) -> String {
    match (&account.names.label[..], &account.names.name[..]) {
        _ if key == ClassKey::NOBODY => UNOWNED.to_owned(),
        ("", "") => format!("({:016x})", key.0),
        ("", name) | (name, _) => name.to_owned(),
    }
}

/// Under a limit, the size is that of the limit with the least room left, as with project quotas.
/// What is reserved for others is free and not available, as are the blocks that ext4 keeps for root.
pub fn narrow(ledger: &Ledger, owner: ClassKey, mut shown: Statfs) -> Statfs {
    let own_slack = ledger.slack_for(owner);
    let unreserved = (shown.available_blocks)
        .saturating_sub(ledger.slack_blocks - own_slack.min(ledger.slack_blocks));
    shown.available_blocks = unreserved.max(own_slack.min(shown.available_blocks));
    shown.free_inodes = shown.free_inodes.min(shown.available_blocks);
    let limits = || ledger.limits(owner);
    let of_blocks = limits()
        .filter_map(|(keys, used)| Some((left_under(keys, used).0?, keys.limit_bytes? / BLOCK)));
    if let Some((left, limit)) = of_blocks.min().filter(|(_, limit)| *limit < shown.blocks) {
        (shown.blocks, shown.free_blocks) = (limit, left);
    }
    let least_left = limits()
        .filter_map(|(keys, used)| left_under(keys, used).0)
        .min();
    shown.available_blocks = shown.available_blocks.min(least_left.unwrap_or(u64::MAX));
    let of_files =
        limits().filter_map(|(keys, used)| Some((left_under(keys, used).1?, keys.limit_files?)));
    if let Some((left, limit)) = of_files.min().filter(|(left, _)| *left < shown.free_inodes) {
        (shown.inodes, shown.free_inodes) = (limit, left);
    }
    shown
}
