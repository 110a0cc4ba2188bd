//! Who goes next. Pure: no thread, clock, lock or I/O.

mod tag;

pub use tag::*;
