//! The class file: what it means, how it is read, and the units and names that it uses.

mod accounts;
mod encoding;
mod error;
mod keyword;
mod model;
mod parse;
mod pattern;
mod printable;
mod reload;
mod rule;
mod units;
mod warnings;

pub use error::{ConfigError, suggestion};
pub use model::*;
pub use pattern::Pattern;
pub use printable::printable;
pub use rule::{Condition, IoClass, IoPriority, Rule};
pub use units::{
    format_duration, format_rate, format_size, parse_duration, parse_rate, parse_size,
};
