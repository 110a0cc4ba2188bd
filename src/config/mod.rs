//! The class file: what it means, how it is read, and the units and names that it uses.

mod class;
mod encoding;
mod error;
mod glob;
mod keyword;
mod mistake;
mod model;
mod parse;
mod pattern;
mod principals;
mod printable;
mod programs;
mod reload;
mod rule;
mod units;
mod warnings;

pub use class::{Class, ClassId, DEFAULT_WEIGHT, Rates, Tier};
pub use error::{ConfigError, suggestion};
pub use glob::escaped_byte;
pub use model::*;
pub use pattern::Pattern;
pub use printable::printable;
pub use rule::{Condition, IoClass, IoPriority, PROCESS_NAME_BYTES, Rule};
pub use units::{
    FileRate, format_duration, format_rate, format_size, parse_duration, parse_rate, parse_size,
};
