//! The crash simulator, which holds the file system to `docs/durability.md`. It runs the production
//! code on simulated devices that lose power, fail and fill up. Everything follows from a seed.
//!
//! 1. A [`scenario`] chooses the devices of a [`machine`], and a volume is made on them.
//! 2. The workers of a [`workload`] use the volume. Each notes in its [`history`] what it did, and
//!    what a sync has promised to keep. A [`photographer`] takes snapshots, and notes them in an [`album`].
//! 3. The power is cut, or the daemon dies.
//! 4. The [`simulation`] runs `fsck`, compares what is left with the histories and the album, mounts
//!    the volume, and goes back to step 2. Some lives are an upgrade or a rollback instead.
//! 5. In the end it deletes everything, and checks that no space has leaked.

mod album;
mod history;
mod inspect;
mod machine;
mod photographer;
mod scenario;
mod showcase;
mod simulation;
mod survey;
mod tests;
mod versions;
mod workload;
