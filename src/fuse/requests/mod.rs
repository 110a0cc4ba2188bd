//! One function for each kind of request, by family. They keep no state of their own.

pub mod attributes;
pub mod data;
pub mod listing;
pub mod locks;
pub mod names;
pub mod open;
mod set_id;
