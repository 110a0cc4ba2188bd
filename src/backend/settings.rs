//! A file's own rates and tier, which it carries in `user.qosfs.*` xattrs.

use std::str::FromStr;

use super::error::{Error, Result};
use crate::config::{FileRate, Tier, printable};
use crate::throttle::Pass;

pub const PREFIX: &[u8] = b"user.qosfs.";
pub const READ_RATE: &[u8] = b"user.qosfs.read_rate";
pub const WRITE_RATE: &[u8] = b"user.qosfs.write_rate";
pub const TIER: &[u8] = b"user.qosfs.tier";
pub const NAMES: [&[u8]; 3] = [READ_RATE, WRITE_RATE, TIER];

#[derive(Clone, Copy, Default)]
pub struct Settings {
    read_rate: Option<FileRate>,
    write_rate: Option<FileRate>,
    tier: Option<Tier>,
}

impl Settings {
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        match name {
            READ_RATE => self.read_rate = Some(parse(name, value)?),
            WRITE_RATE => self.write_rate = Some(parse(name, value)?),
            TIER => self.tier = Some(parse(name, value)?),
            _ => {
                let (name, known) = (printable(name), NAMES.map(printable).join(", "));
                return Err(Error::Invalid(format!("`{name}` is not one of {known}")));
            }
        }
        Ok(())
    }

    /// Where a rule gives a rate too, the lower one holds: a file's owner cannot outbid the rule.
    pub fn added_to(&self, pass: &Pass) -> Pass {
        let lower = |rates: [Option<FileRate>; 2]| {
            rates
                .into_iter()
                .flatten()
                .min_by_key(|rate| rate.bytes_per_second())
        };
        Pass {
            read_rate: lower([self.read_rate, pass.read_rate]),
            write_rate: lower([self.write_rate, pass.write_rate]),
            tier: self.tier.or(pass.tier),
            ..pass.clone()
        }
    }
}

fn parse<T: FromStr<Err = String>>(name: &[u8], value: &[u8]) -> Result<T> {
    // C programs often count a string's terminator as part of the value.
    let text = String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value));
    let explain = |cause| Error::Invalid(format!("{}: {}", printable(name), printable(cause)));
    text.parse().map_err(explain)
}
