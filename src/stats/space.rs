//! What a readout says about space, in words and as a table.

use super::columns::Columns;
use super::readout::Readout;
use super::usage::UNOWNED;
use super::words::format_percentage;
use crate::config::format_size;

/// From this part of a limit on, a class is near it. packaging/alerts.yml has the same figure.
const NEARLY_ALL: f64 = 0.95;

impl Readout {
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
