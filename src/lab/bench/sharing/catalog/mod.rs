//! The scenarios.

mod devices;
mod isolation;
mod rates;
mod victims;

pub use isolation::{STANDARD, demo};

use super::Scenario;

pub fn catalog() -> Vec<Scenario> {
    [
        isolation::all(),
        victims::all(),
        rates::all(),
        devices::all(),
    ]
    .concat()
}
