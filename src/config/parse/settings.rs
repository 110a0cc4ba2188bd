//! The sections `[scheduler]` and `[cache]`.

use super::document::Value;
use super::{Result, keys};
use crate::config::units::parse_percentage;
use crate::config::{CacheConfig, SchedulerConfig, format_size, parse_rate, parse_size};

/// The largest request must fit.
const MIN_CACHE_BYTES: u64 = 1 << 20;
const MIN_BARE_BYTES: f64 = 4096.0;

pub fn scheduler(section: Value) -> Result<SchedulerConfig> {
    let table = section.table(keys::SCHEDULER)?;
    let truth = |text: &str| {
        text.trim()
            .to_lowercase()
            .parse()
            .map_err(|_| "write true or false".into())
    };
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
    let size_bytes = table.read("size", |text| match size(text)? {
        ..MIN_CACHE_BYTES => Err(format!(
            "the cache needs {} or more",
            format_size(MIN_CACHE_BYTES)
        )),
        bytes => Ok(bytes),
    })?;
    let size_bytes = size_bytes.unwrap_or(default.size_bytes);
    let watermark_bytes = table.read("watermark", |text| {
        let bytes = match text.trim() {
            "0%" => 0,
            text if text.contains('%') => parse_percentage(text, size_bytes)?,
            text => {
                size(text).map_err(|cause| format!("{cause}, or a percentage such as `50%`"))?
            }
        };
        if bytes > size_bytes {
            return Err(format!(
                "that is more than the cache's {}; write 100% or less",
                format_size(size_bytes)
            ));
        }
        Ok(bytes)
    })?;
    Ok(CacheConfig {
        size_bytes,
        watermark_bytes: watermark_bytes.unwrap_or(size_bytes / 2),
    })
}

/// A size, but not a small bare number, whose unit was surely forgotten.
pub fn size(text: &str) -> std::result::Result<u64, String> {
    match text.trim().parse::<f64>() {
        Ok(number) if number > 0.0 && number < MIN_BARE_BYTES => Err(format!(
            "it has no unit; write a size such as `{number}MiB`"
        )),
        _ => parse_size(text),
    }
}
