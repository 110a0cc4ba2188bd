//! What the files of each class take of a volume, beside their limits.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::columns::Columns;
use super::snapshot::Snapshot;
use super::words::format_percentage;
use crate::config::format_size;

/// Stands for the class of the files that were made in format 1, which have none.
pub const UNOWNED: &str = "(none)";
/// From this part of a limit on, a class is near it. packaging/alerts.yml has the same figure.
const NEARLY_ALL: f64 = 0.95;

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

impl Snapshot {
    /// What `qosfs usage` prints: parents before their children, and then the volume as a whole.
    pub fn usage_table(&self) -> String {
        let mut table = Columns::new(&[
            "CLASS", ">SPACE", ">LIMIT", ">RESERVE", ">FILES", ">LIMIT", ">FULL", "NOTE",
        ]);
        let lineage = |name| {
            let parent = |name: &&String| self.usage.get(*name)?.parent.as_ref();
            let mut names: Vec<_> = std::iter::successors(Some(name), parent).take(32).collect();
            names.reverse();
            names
        };
        let shown = self
            .usage
            .iter()
            .filter(|(_, it)| it.files > 0 || it.has_keys());
        let mut names: Vec<_> = shown.flat_map(|(name, _)| lineage(name)).collect();
        names.sort_by_cached_key(|name| lineage(name));
        names.dedup();
        for (name, class) in names
            .into_iter()
            .filter_map(|it| self.usage.get_key_value(it))
        {
            let size = |bytes: Option<u64>| bytes.map_or("-".into(), format_size);
            table.row([
                "  ".repeat(lineage(name).len() - 1) + name,
                format_size(class.used_bytes),
                size(class.limit_space),
                size(class.reserve_space),
                class.files.to_string(),
                class.limit_files.map_or("-".into(), |it| it.to_string()),
                (class.fullest_limit()).map_or("-".into(), |(_, it)| format_percentage(it, 1.0)),
                match name.as_str() {
                    UNOWNED => "from format 1".into(),
                    _ if class.gone => "not in the class file".into(),
                    _ => String::new(),
                },
            ]);
        }
        format!("{}\n{}\n", table.without_empty(), self.space_of_volume())
    }

    /// One sentence for each class that is near a limit, the fullest first.
    pub(super) fn classes_near_limits(&self) -> Vec<String> {
        let limits = (self.usage.iter()).filter_map(|(name, it)| Some((name, it.fullest_limit()?)));
        let mut near: Vec<_> = limits
            .filter(|(_, (_, part))| *part >= NEARLY_ALL)
            .collect();
        near.sort_by(|(_, (_, a)), (_, (_, b))| b.total_cmp(a));
        let sentence = |(name, (key, part))| {
            format!(
                "class `{name}` has {} of its `{key}`",
                format_percentage(part, 1.0)
            )
        };
        near.into_iter().map(sentence).collect()
    }

    /// The free space that only classes with a reserve may use.
    pub(super) fn kept_bytes(&self) -> u64 {
        (self.usage.values()).fold(0, |sum, class| sum.saturating_add(class.kept_bytes))
    }

    fn space_of_volume(&self) -> String {
        let space = self.space.unwrap_or_default();
        let (free, size) = (
            format_size(space.available_bytes),
            format_size(space.size_bytes),
        );
        let mut line = format!("{free} of {size} free");
        if let kept @ 1.. = self.kept_bytes() {
            line += &format!(", {} kept for reserves", format_size(kept));
        }
        if let Some(all) = self.snapshots.filter(|all| all.count + all.deleting > 0) {
            line += &format!(", {} held by snapshots", format_size(all.held_bytes));
        }
        line
    }
}
