//! The class file.

mod model;

pub use model::*;
