//! The keys that say what a class gets, as opposed to who is in it. The class file, `each` and
//! `qosfs set` all set them here, and so check them alike.

use super::values::{optional, size, truth, whole_number};
use super::{
    Class, ClassId, Config, Rates, counts_operations, format_amount, format_size, parse_duration,
    parse_rate, printable,
};

pub const MAX_WEIGHT: u64 = 10_000;
const MAX_IOPS: u64 = 1_000_000_000;
const MAX_FILES: u64 = 1_000_000_000_000;

#[rustfmt::skip]
pub const KEYS: &[&str] = &[
    "weight", "latency", "burst", "tier", "fast_space", "page_cache",
    "limit_space", "limit_files", "reserve_space",
    "limit", "limit_read", "limit_write", "limit_iops", "limit_read_iops", "limit_write_iops",
    "reserve", "reserve_read", "reserve_write", "reserve_iops", "reserve_read_iops", "reserve_write_iops",
];

impl Class {
    /// Sets one of [`KEYS`] from `text`. With `None`, the class has no such setting.
    pub(super) fn tune(&mut self, key: &str, text: Option<&str>) -> Result<(), String> {
        match key {
            "weight" => self.weight = whole_number(1..=MAX_WEIGHT)(text.unwrap_or(""))? as u32,
            "burst" => self.burst_bytes = text.map(size).transpose()?,
            "latency" => self.latency_target = text.map(optional(parse_duration)).transpose()?,
            "tier" => self.tier = text.map(str::parse).transpose()?,
            "fast_space" => self.fast_space_bytes = text.map(size).transpose()?,
            "limit_space" => self.space.limit_bytes = text.map(optional(size)).transpose()?,
            "limit_files" => {
                let files = optional(whole_number(1..=MAX_FILES));
                self.space.limit_files = text.map(files).transpose()?;
            }
            "reserve_space" => self.space.reserve_bytes = text.map(optional(size)).transpose()?,
            "page_cache" => self.page_cache = text.map(truth).transpose()?,
            _ => {
                let field = match key.strip_prefix("limit") {
                    Some(ending) => self.limit.field(ending),
                    None => self.reserve.field(key.trim_start_matches("reserve")),
                };
                *field.expect("the key is a rate's") = match counts_operations(key) {
                    true => text.map(optional(whole_number(1..=MAX_IOPS))),
                    false => text.map(optional(parse_rate)),
                }
                .transpose()?;
            }
        }
        Ok(())
    }
}

impl Config {
    /// If a reservation of the class is above a limit, gives its key and says so.
    pub(crate) fn reservation_above_limit(&self, id: ClassId) -> Option<(String, String)> {
        let reserver = self.class(id);
        self.lineage(id).find_map(|limited| {
            let space = reserver.space.reserve_bytes.zip(limited.space.limit_bytes);
            let space = space.filter(|(floor, ceiling)| floor > ceiling);
            let space = space.map(|(floor, ceiling)| [("_space", floor), ("_space", ceiling)]);
            let [(ending, floor), (limit_ending, ceiling)] = excess(reserver.reserve, limited.limit).or(space)?;
            let key = format!("reserve{ending}");
            let [floor, ceiling] = [floor, ceiling].map(|amount| match ending {
                "_space" => format_size(amount),
                _ => format_amount(&key, amount),
            });
            let [reserver, limited] = [reserver, limited].map(|class| printable(&class.name));
            let cause = format!(
                "class `{reserver}` reserves {floor}, above the limit of {ceiling}: `{key}` is above `limit{limit_ending}` of class `{limited}`; lower the one or raise the other"
            );
            Some((key, cause))
        })
    }

    /// The first class that has a key about space, and that key.
    pub(crate) fn first_space_key(&self) -> Option<(&str, &'static str)> {
        self.classes.iter().find_map(|class| {
            let in_each = class.each.iter().flat_map(|each| each.keys.space.by_key());
            let (key, _) = class.space.by_key().chain(in_each).next()?;
            Some((class.name.as_str(), key))
        })
    }
}

/// Finds a reservation that is above a limit, and gives both, each with the ending of its key,
/// such as `_read` for `reserve_read`.
fn excess(reserve: Rates, limit: Rates) -> Option<[(&'static str, u64); 2]> {
    let keyed = |rates: Rates| {
        [
            [
                ("", rates.bytes),
                ("_read", rates.read_bytes),
                ("_write", rates.write_bytes),
            ],
            [
                ("_iops", rates.operations),
                ("_read_iops", rates.read_operations),
                ("_write_iops", rates.write_operations),
            ],
        ]
    };
    keyed(reserve).into_iter().zip(keyed(limit)).find_map(
        |([both, read, write], [on_both, on_read, on_write])| {
            let sum = |a: Option<u64>, b: Option<u64>| Some(a?.saturating_add(b?));
            [
                (both, on_both),
                (read, on_read),
                (write, on_write),
                (read, on_both),
                (write, on_both),
                ((write.0, sum(read.1, write.1)), on_both),
                (both, (on_write.0, sum(on_read.1, on_write.1))),
            ]
            .into_iter()
            .find(|((_, floor), (_, ceiling))| ceiling.is_some() && floor > ceiling)
            .and_then(|(floor, ceiling)| Some([(floor.0, floor.1?), (ceiling.0, ceiling.1?)]))
        },
    )
}
