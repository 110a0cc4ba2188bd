//! Whether a mount needs an administrator, in the terms of a monitoring plugin.

use std::fmt;

use super::readout::{EventReadout, Readout};
use super::words::{format_percentage, format_seconds};
use crate::config::{format_size, printable};

/// A write fails for want of space before the last byte is gone. The volume counts as full with less
/// than this, if that is also less than `FULL_PART` of it. packaging/alerts.yml has the same figures.
const FULL_BYTES: f64 = (16 << 20) as f64;
const FULL_PART: f64 = 0.01;
const LITTLE_SPACE_PART: f64 = 0.1;
/// Of the findings of one kind, such as missed reservations, only so many are named.
const MOST_OF_A_KIND: usize = 3;

/// The numbers are the exit statuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Well = 0,
    Warning = 1,
    Critical = 2,
    Unknown = 3,
}

impl fmt::Display for Condition {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Well => "OK",
            Self::Warning => "WARNING",
            Self::Critical => "CRITICAL",
            Self::Unknown => "UNKNOWN",
        })
    }
}

impl Readout {
    /// The condition, and one line with the worst findings first.
    pub(crate) fn health(&self, installed_version: &str) -> (Condition, String) {
        let (critical, warnings) = (self.critical_findings(), self.warnings(installed_version));
        let condition = match (critical.is_empty(), warnings.is_empty()) {
            (false, _) => Condition::Critical,
            (true, false) => Condition::Warning,
            (true, true) => Condition::Well,
        };
        let line = match condition {
            Condition::Well => format!(
                "up {}, {}",
                format_seconds(self.uptime_seconds),
                self.space_left()
            ),
            _ => [critical, warnings].concat().join("; "),
        };
        (condition, printable(line))
    }

    fn critical_findings(&self) -> Vec<String> {
        let read_only = self.read_only.iter().map(|why| format!("read-only: {why}"));
        let stalled = (self.devices.iter()).filter(|device| device.stalled_seconds > 0.0);
        let stalled = stalled.map(|device| {
            let span = format_seconds(device.stalled_seconds);
            format!("stalled: no answer from {} for {span}", device.path)
        });
        let full = self
            .is_full()
            .then(|| format!("full: {}", self.space_left()));
        read_only.chain(first_few(stalled)).chain(full).collect()
    }

    fn warnings(&self, installed_version: &str) -> Vec<String> {
        let failing = self.devices.iter().filter(|device| device.errors > 0);
        let mut warnings = first_few(failing.map(|device| {
            let remedy = match self.over {
                None => "run `qosfs scrub`",
                Some(_) => "check its file system",
            };
            format!(
                "device errors on {}: {}, so {remedy}",
                device.path, device.errors
            )
        }));
        // Any user can give a file a rate, so only those of classes count.
        let missed = (self.reservations.iter()).filter(|it| it.inode.is_none() && !it.met);
        warnings.extend(first_few(missed.map(|it| {
            format!("class `{}` misses its reservation `{}`", it.class, it.key)
        })));
        let failure = |what, event: &Option<EventReadout>| {
            let failed = event.as_ref().filter(|event| !event.successful)?;
            let cause = failed.error.as_ref().map(|cause| format!(" ({cause})"));
            Some(format!(
                "the last {what} failed{}",
                cause.unwrap_or_default()
            ))
        };
        let daemon = &self.daemon;
        warnings.extend(failure("reload", &daemon.last_reload));
        warnings.extend(failure("scrub", &daemon.last_scrub));
        if daemon.missing_accounts > 0 {
            warnings.push(
                "the class file names a missing account, which `qosfs check-config` shows".into(),
            );
        }
        let kept_bytes = self.kept_bytes() as f64;
        if self.has_less_than(|size| LITTLE_SPACE_PART * size + kept_bytes) && !self.is_full() {
            warnings.push(format!("little space: {}", self.space_left()));
        }
        warnings.extend(first_few(self.classes_near_limits().into_iter()));
        // The first version did not tell its number.
        let version = Some(&*self.version)
            .filter(|it| !it.is_empty())
            .unwrap_or("0.1.0");
        if numbers(version) < numbers(installed_version) {
            warnings.push(format!(
                "the daemon, {version}, is older than the installed binary, {installed_version}, so unmount and mount again"
            ));
        } else if daemon.binary_replaced {
            warnings.push(
                "the daemon is older than the installed binary, so unmount and mount again".into(),
            );
        }
        warnings
    }

    fn is_full(&self) -> bool {
        self.has_less_than(|size| FULL_BYTES.min(FULL_PART * size))
    }

    fn has_less_than(&self, bytes_for_size: impl Fn(f64) -> f64) -> bool {
        (self.space)
            .is_some_and(|it| (it.available_bytes as f64) < bytes_for_size(it.size_bytes as f64))
    }

    fn space_left(&self) -> String {
        self.space.map_or("free space unknown".into(), |space| {
            let part = format_percentage(space.available_bytes as f64, space.size_bytes as f64);
            let free = format!("{} free ({part})", format_size(space.available_bytes));
            match self.kept_bytes() {
                0 => free,
                kept => format!("{free}, and reserves keep {}", format_size(kept)),
            }
        })
    }
}

fn first_few(mut findings: impl Iterator<Item = String>) -> Vec<String> {
    let mut few: Vec<_> = findings.by_ref().take(MOST_OF_A_KIND).collect();
    match findings.count() {
        0 => {}
        more => few.push(format!("{more} more like that")),
    }
    few
}

fn numbers(version: &str) -> Vec<u64> {
    (version.split(['.', '-', '+']))
        .map_while(|part| part.parse().ok())
        .collect()
}
