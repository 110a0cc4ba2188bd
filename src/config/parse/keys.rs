//! The keys that each section of a class file may have.

pub const TOP: &[&str] = &["scheduler", "cache", "class", "rule"];
pub const SCHEDULER: &[&str] = &["policy", "cost", "capacity", "admission", "maximizer"];
pub const CACHE: &[&str] = &["size", "watermark"];
#[rustfmt::skip]
pub const CLASS: &[&str] = &[
    "weight", "parent", "allow", "latency", "burst", "tier", "fast_space",
    "limit", "limit_read", "limit_write", "limit_iops", "limit_read_iops", "limit_write_iops",
    "reserve", "reserve_read", "reserve_write", "reserve_iops", "reserve_read_iops", "reserve_write_iops",
];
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
        ("[class.NAME]", CLASS),
        ("[[rule]]", RULE),
    ]
    .into_iter()
    .find(|(_, keys)| keys.contains(&key))
    .map(|(section, _)| section)
}
