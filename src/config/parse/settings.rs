//! The sections `[scheduler]`, `[cache]` and `[volume]`.

use super::document::{Result, Value};
use super::keys;
use crate::config::mistake::{Mistake, with_advice};
use crate::config::units::{A_SIZE, percentage};
use crate::config::values::{size_with_unit, truth};
use crate::config::{CacheConfig, SchedulerConfig, VolumeConfig, format_size, parse_rate};

/// The largest request must fit.
const MIN_CACHE_BYTES: u64 = 1 << 20;

pub fn scheduler(section: Value) -> Result<SchedulerConfig> {
    let table = section.table(keys::SCHEDULER)?;
    Ok(SchedulerConfig {
        policy: table.read("policy", str::parse)?.unwrap_or_default(),
        cost: table.read("cost", str::parse)?,
        capacity_bytes_per_second: table.read("capacity", parse_rate)?,
        admission: table.read("admission", str::parse)?.unwrap_or_default(),
        maximizer: table.read("maximizer", truth)?.unwrap_or_default(),
    })
}

pub fn cache(section: Value, default: CacheConfig) -> Result<CacheConfig> {
    let table = section.table(keys::CACHE)?;
    let cache_size = |text: &str| match size_with_unit(text)? {
        ..MIN_CACHE_BYTES => {
            let cause = format!("the cache needs {} or more", format_size(MIN_CACHE_BYTES));
            Err(Mistake::new(cause, []))
        }
        bytes => Ok(bytes),
    };
    let size_bytes = table.read("size", |text| with_advice(text, A_SIZE, cache_size))?;
    let size_bytes = size_bytes.unwrap_or(default.size_bytes);
    let watermark = |text: &str| {
        let bytes = match text.trim() {
            "0%" => 0,
            text if text.contains('%') => percentage(text, size_bytes)?,
            text => size_with_unit(text)?,
        };
        if bytes > size_bytes {
            let cause = format!("that is more than the cache's {}", format_size(size_bytes));
            return Err(Mistake::new(cause, ["100%".to_owned()]));
        }
        Ok(bytes)
    };
    let watermark_bytes = table.read("watermark", |text| {
        let advised = with_advice(text, "a size within the cache's", watermark);
        advised.map_err(|advice| format!("{advice}, or a percentage such as `50%`"))
    })?;
    Ok(CacheConfig {
        size_bytes,
        watermark_bytes: watermark_bytes.unwrap_or(size_bytes / 2),
    })
}

pub fn volume(section: Value, default: VolumeConfig) -> Result<VolumeConfig> {
    let table = section.table(keys::VOLUME)?;
    Ok(VolumeConfig {
        defrag: table.read("defrag", truth)?.unwrap_or(default.defrag),
    })
}
