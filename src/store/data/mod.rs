//! An object's bytes, from the call through the cache to the device and back.

mod allocate;

mod fetch;
mod footprint;
mod fragments;
mod read;
mod read_ahead;
mod resize;
mod rewrite;
mod seek;
mod sync;
#[cfg(test)]
mod tests;
mod write;

pub use self::read_ahead::ReadAhead;

pub use self::write::Payload;
