//! The machinery that tests share. None of it is built into the product.

mod durability;
pub mod forge;
pub mod model;
pub mod volume;
