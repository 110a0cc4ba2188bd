//! What the files of each class take of a volume, beside their limits.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::format_size;

/// Stands for the class of the files that were made in format 1, which have none.
pub const UNOWNED: &str = "(none)";

/// By the name of the class.
pub type UsageReport = BTreeMap<String, ClassUsage>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClassUsage {
    pub parent: Option<String>,
    /// Whether it is a child that has the keys of `each`.
    pub automatic: bool,
    /// Whether the class file lacks it, so that its files have no limits.
    pub gone: bool,
    /// With the classes below it, as are `files`.
    pub used_bytes: u64,
    pub files: u64,
    pub limit_space: Option<u64>,
    pub limit_files: Option<u64>,
    pub reserve_space: Option<u64>,
    /// The part of its reserve that neither files nor the reserves below it take.
    pub kept_bytes: u64,
}

/// A volume's snapshots, taken together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SnapshotTotals {
    pub count: usize,
    /// Deleted ones whose space has yet to come back.
    pub deleting: usize,
    /// The file data that only snapshots have. It counts against no class.
    pub held_bytes: u64,
}

impl ClassUsage {
    /// The key of the limit that it is nearest to, and the part of that which is used.
    pub fn fullest_limit(&self) -> Option<(&'static str, f64)> {
        let part = |used: u64, limit: Option<u64>| Some(used as f64 / limit?.max(1) as f64);
        let parts = [
            ("limit_space", part(self.used_bytes, self.limit_space)),
            ("limit_files", part(self.files, self.limit_files)),
        ];
        let parts = parts
            .into_iter()
            .filter_map(|(key, part)| Some((key, part?)));
        parts.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// In a few words, for `top`.
    pub fn summary(&self) -> String {
        let of = |limit: Option<String>| limit.map(|it| format!(" of {it}")).unwrap_or_default();
        format!(
            "space {}{}  files {}{}",
            format_size(self.used_bytes),
            of(self.limit_space.map(format_size)),
            self.files,
            of(self.limit_files.map(|files| files.to_string())),
        )
    }

    pub fn has_keys(&self) -> bool {
        self.fullest_limit().is_some() || self.reserve_space.is_some()
    }
}
