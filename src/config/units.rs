//! Sizes, durations and rates, as people write and read them.

use std::fmt;
use std::num::NonZeroU64;
use std::str::FromStr;

use super::mistake::{Mistake, with_advice};
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const MINUTE: Nanos = 60 * SECOND;
const HOUR: Nanos = 60 * MINUTE;
const DAY: Nanos = 24 * HOUR;
const PREFIXES: &str = "KMGTP";
pub(super) const A_SIZE: &str = "a size such as `256MiB`";

/// A decimal number, kept exact so that `0.05GB` is `50MB` to the byte.
#[derive(Clone, Copy)]
struct Decimal {
    digits: u64,
    places: u32,
}

impl Decimal {
    /// Splits `text` into its number and the unit after it.
    fn split(text: &str) -> Result<(Self, &str), Mistake> {
        let text = text.trim();
        let end = text.find(|c: char| !c.is_ascii_digit() && !"._,".contains(c));
        let (number, unit) = text.split_at(end.unwrap_or(text.len()));
        if number.contains(',') {
            let guesses = [".", ""].map(|instead| number.replace(',', instead) + unit);
            return Err(Mistake::new("a comma in a number is ambiguous", guesses));
        }
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        if whole.len() + fraction.len() == 0 || fraction.contains('.') {
            return Err("it must start with a positive number".into());
        }
        let fraction = fraction.trim_end_matches('0');
        match format!("0{whole}{fraction}").parse() {
            Ok(digits) if fraction.len() <= 18 => Ok((
                Self {
                    digits,
                    places: fraction.len() as u32,
                },
                unit.trim(),
            )),
            _ => Err("the number has too many digits".into()),
        }
    }

    fn times(self, unit: u64) -> Result<u64, Mistake> {
        scale(self.digits, unit, 10u64.pow(self.places))
    }
}

/// `amount * times / over`, rounded. No size, rate or duration may come to zero.
fn scale(amount: u64, times: u64, over: u64) -> Result<u64, Mistake> {
    let over = u128::from(over);
    match i64::try_from((u128::from(amount) * u128::from(times) + over / 2) / over) {
        Ok(0) => Err("it comes to zero".into()),
        Ok(scaled) => Ok(scaled.unsigned_abs()),
        Err(_) => Err("it is too large".into()),
    }
}

/// How many bytes `unit` stands for. The guesses of its [`Mistake`] are units, not whole values.
fn bytes_in(unit: &str) -> Result<u64, Mistake> {
    let upper = unit.to_ascii_uppercase();
    let (power, rest) = match upper.chars().next().and_then(|first| PREFIXES.find(first)) {
        Some(index) => (index + 1, &upper[1..]),
        None => (0, upper.as_str()),
    };
    let prefix = &upper[..upper.len() - rest.len()];
    match rest {
        "B" | "IB" | "BIT" | "BITS" | "IBIT" if rest.contains('T') || unit.ends_with('b') => {
            let binary = if rest.starts_with('I') { "i" } else { "" };
            let cause = format!("`{unit}` could mean bits, of which 8 make a byte");
            Err(Mistake::new(cause, [format!("{prefix}{binary}B")]))
        }
        "B" | "BYTE" | "BYTES" => Ok(1000u64.pow(power as u32)),
        "" | "I" | "IB" if power > 0 || rest.is_empty() => Ok(1 << (10 * power)),
        _ => {
            let known = "B, kB, MB, GB, TB, KiB, MiB, GiB and TiB";
            let cause = format!("unknown unit `{unit}`, which is none of {known}");
            Err(Mistake::new(cause, []))
        }
    }
}

fn nanos_in(unit: &str) -> Result<Nanos, Mistake> {
    Ok(match unit.to_lowercase().as_str() {
        "ns" => 1,
        "us" | "µs" | "μs" | "usec" => MICROSECOND,
        "ms" | "msec" => MILLISECOND,
        "s" | "sec" | "second" | "seconds" => SECOND,
        "m" | "min" | "minute" | "minutes" => MINUTE,
        "h" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "" => return Err("it has no unit of time (us, ms, s, min, h or d)".into()),
        _ => {
            let known = "us, ms, s, min, h and d";
            let cause = format!("unknown unit of time `{unit}`, which is none of {known}");
            return Err(Mistake::new(cause, []));
        }
    })
}

/// Bytes in `256MiB`, `1.5 GB` or `4096`. As for truncate(1), `8G` is `8GiB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    with_advice(text, A_SIZE, size)
}

pub(super) fn size(text: &str) -> Result<u64, Mistake> {
    let (number, unit) = Decimal::split(text)?;
    let digits = &text.trim()[..text.trim().len() - unit.len()];
    let unit = bytes_in(unit).map_err(|mistake| mistake.within(|unit| [digits, unit].concat()));
    number.times(unit?)
}

/// Nanoseconds in `30ms`, `1.5s` or `2h`.
pub fn parse_duration(text: &str) -> Result<Nanos, String> {
    with_advice(text, "a time such as `30ms` or `2h`", duration)
}

fn duration(text: &str) -> Result<Nanos, Mistake> {
    let (number, unit) = Decimal::split(text)?;
    number.times(nanos_in(unit)?)
}

/// Bytes per second in `50MB/s` or `4MB/100ms`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    text.parse().map(FileRate::bytes_per_second)
}

/// The part of `whole` that `50%` or `12.5 %` names.
pub(super) fn percentage(text: &str, whole: u64) -> Result<u64, Mistake> {
    match Decimal::split(text)? {
        (number, "%") => scale(number.times(1_000_000)?, whole, 100_000_000),
        _ => Err("a percentage is a number and `%`".into()),
    }
}

/// One file's rate: `bytes` in every `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileRate {
    /// Never zero, which lets every waiting call's pass hold two optional rates in less room.
    pub bytes: NonZeroU64,
    pub period: Nanos,
}

impl FileRate {
    pub fn bytes_per_second(self) -> u64 {
        let rate =
            u128::from(self.bytes.get()) * u128::from(SECOND) / u128::from(self.period.max(1));
        u64::try_from(rate).unwrap_or(u64::MAX)
    }
}

impl FromStr for FileRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        with_advice(text, "a rate such as `50MB/s`", rate)
    }
}

fn rate(text: &str) -> Result<FileRate, Mistake> {
    let text = text.trim();
    let parts = text
        .split_once('/')
        .or_else(|| Some((text.strip_suffix("ps")?, "s")));
    let (amount, period) = parts.unwrap_or((text, ""));
    let (amount, period) = (amount.trim(), period.trim());
    let over_period = |amount: &str| match period {
        "" => format!("{amount}/s"),
        period => format!("{amount}/{period}"),
    };
    let ending_in = |endings: [&str; 2]| endings.map(|end| over_period(&[amount, end].concat()));
    let (number, unit) = Decimal::split(amount).map_err(|mistake| mistake.within(over_period))?;
    if unit.is_empty() && number.digits > 0 {
        return Err(Mistake::new("a rate needs a unit", ending_in(["MB", "kB"])));
    }
    let bytes = size(amount).map_err(|mistake| mistake.within(over_period))?;
    if unit.len() == 1 && unit != "B" {
        let guesses = ending_in(["B", "iB"]);
        return Err(Mistake::new("the unit is ambiguous", guesses));
    }
    let period = match period.chars().next() {
        None => return Err(Mistake::new("a rate needs a time", [over_period(amount)])),
        Some(first) if first.is_alphabetic() => nanos_in(period)?,
        Some(_) => {
            duration(period).map_err(|mistake| mistake.within(|time| format!("{amount}/{time}")))?
        }
    };
    let is_usable = period <= DAY && u128::from(bytes) * u128::from(SECOND) >= u128::from(period);
    let bytes = (NonZeroU64::new(bytes).filter(|_| is_usable))
        .ok_or("a rate must be 1B/s or more, over a period of a day or less")?;
    scale(bytes.get(), SECOND, period)?;
    Ok(FileRate { bytes, period })
}

impl fmt::Display for FileRate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let amount = in_largest_unit(self.bytes.get(), &DECIMAL_SIZES);
        match self.period {
            SECOND => write!(out, "{amount}/s"),
            period => write!(out, "{amount}/{}", format_duration(period)),
        }
    }
}

const DECIMAL_SIZES: [(u64, &str); 5] = [
    (1, "B"),
    (1_000, "kB"),
    (1_000_000, "MB"),
    (1_000_000_000, "GB"),
    (1_000_000_000_000, "TB"),
];

/// About three digits of `amount`, in the largest of the ascending `units` that it reaches.
fn in_largest_unit(amount: u64, units: &[(u64, &str)]) -> String {
    let (size, name) = units
        .iter()
        .rfind(|(size, _)| amount >= *size)
        .unwrap_or(&units[0]);
    let value = amount as f64 / *size as f64;
    let scale = if value < 10.0 {
        100.0
    } else if value < 100.0 {
        10.0
    } else {
        1.0
    };
    format!("{}{name}", (value * scale).round() / scale)
}

/// For people, so rounded: `1.5GiB`.
pub fn format_size(bytes: u64) -> String {
    let units = [
        (1, "B"),
        (1 << 10, "KiB"),
        (1 << 20, "MiB"),
        (1 << 30, "GiB"),
        (1 << 40, "TiB"),
    ];
    in_largest_unit(bytes, &units)
}

/// For people, so rounded: `52.4MB/s`.
pub fn format_rate(bytes_per_second: u64) -> String {
    in_largest_unit(bytes_per_second, &DECIMAL_SIZES) + "/s"
}

/// In the largest unit that loses nothing: `1500kB/s`.
pub fn format_exact_rate(bytes_per_second: u64) -> String {
    let fits = |(size, _): &&(u64, _)| bytes_per_second.is_multiple_of(*size);
    let (size, name) = DECIMAL_SIZES
        .iter()
        .rfind(fits)
        .unwrap_or(&DECIMAL_SIZES[0]);
    format!("{}{name}/s", bytes_per_second / size)
}

/// Whether the key of a limit or a reservation is for operations, and not for bytes.
pub fn counts_operations(key: &str) -> bool {
    key.ends_with("iops")
}

/// The value of a limit or a reservation.
pub fn format_amount(key: &str, per_second: u64) -> String {
    match counts_operations(key) {
        true => format!("{per_second}/s"),
        false => format_rate(per_second),
    }
}

/// For people, so rounded: `30ms`.
pub fn format_duration(span: Nanos) -> String {
    if span == 0 {
        return "0s".into();
    }
    let units = [
        (1, "ns"),
        (MICROSECOND, "us"),
        (MILLISECOND, "ms"),
        (SECOND, "s"),
        (MINUTE, "min"),
        (HOUR, "h"),
        (DAY, "d"),
    ];
    in_largest_unit(span, &units)
}

#[cfg(test)]
mod tests;
