//! The keys that each section of a class file may have.

use std::sync::LazyLock;

use crate::config::tuning;

pub const TOP: &[&str] = &["include", "scheduler", "cache", "volume", "class", "rule"];
pub const SCHEDULER: &[&str] = &["policy", "cost", "capacity", "admission", "maximizer"];
pub const CACHE: &[&str] = &["size", "watermark"];
pub const VOLUME: &[&str] = &["defrag"];
pub static CLASS: LazyLock<Vec<&str>> =
    LazyLock::new(|| [&["parent", "allow", "each"], tuning::KEYS].concat());
/// It has those that are refused with a reason too.
pub static EACH: LazyLock<Vec<&str>> = LazyLock::new(|| [&["by"], &CLASS[..]].concat());
#[rustfmt::skip]
pub const RULE: &[&str] = &[
    "class", "uid", "user", "gid", "group", "process", "exe", "cgroup", "path", "ionice",
    "read_rate", "write_rate",
];

/// The section that has `key`, for telling someone who put it in another.
pub fn home_of(key: &str) -> Option<&'static str> {
    [
        ("[scheduler]", SCHEDULER),
        ("[cache]", CACHE),
        ("[volume]", VOLUME),
        ("[class.NAME]", &CLASS),
        ("each = { … }", &["by"]),
        ("[[rule]]", RULE),
    ]
    .into_iter()
    .find(|(_, keys)| keys.contains(&key))
    .map(|(section, _)| section)
}
