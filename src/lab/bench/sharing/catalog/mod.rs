//! The scenarios.

mod devices;
mod isolation;
mod rates;

pub use isolation::{STANDARD, demo};

use super::Scenario;

pub fn catalog() -> Vec<Scenario> {
    [isolation::all(), rates::all(), devices::all()].concat()
}
