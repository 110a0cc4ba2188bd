//! The class file: what it means, how it is read, and the units and names that it uses.

mod children;
mod class;
mod encoding;
mod error;
mod glob;
mod keyword;
mod mistake;
mod model;
mod overrides;
mod parse;
mod pattern;
mod principals;
mod printable;
mod programs;
mod reload;
mod rule;
mod tuning;
mod units;
mod values;
mod warnings;
mod written;

pub use children::{MAX_CHILDREN, Target};
pub use class::{By, Class, ClassId, DEFAULT_WEIGHT, Member, Rates, Role, SpaceKeys, Tier};
pub use error::{ConfigError, Place, suggestion};
pub use glob::escaped_byte;
pub use model::*;
pub use overrides::Override;
pub use parse::Loaded;
pub use pattern::Pattern;
pub use printable::printable;
pub use rule::{Condition, IoClass, IoPriority, PROCESS_NAME_BYTES, Rule};
pub use tuning::MAX_WEIGHT;
pub use units::{
    FileRate, counts_operations, format_amount, format_duration, format_exact_rate, format_rate,
    format_size, parse_duration, parse_rate, parse_size,
};
