//! The machinery that tests share. None of it is built into the product.
//!
//! [`volume`] gives a test a file system in virtual time, [`model`] says what each operation should
//! do, and [`forge`] damages a volume behind its checksums. [`durability`] is the crash simulator,
//! which uses all three. [`allocations`] counts what a call takes of the heap.

pub mod allocations;
mod durability;
pub mod forge;
pub mod model;
pub mod overrides;
pub mod seeds;
pub mod volume;
