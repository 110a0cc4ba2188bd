//! Tests of the `qosfs` binary on real mounts. They need /dev/fuse; those in `as_root` need root too.

mod as_root;
mod bench;
mod bounds;
mod callers;
mod ceph;
mod coherence;
mod commands;
mod daemon;
mod devices;
mod differential;
mod durability;
mod harness;
mod kernel;
mod open_files;
mod pools;
mod recipes;
mod repair;
mod rights;
mod semantics;
mod signals;
mod space;
mod stacked;
mod steering;
mod superblocks;
mod system;
mod throttling;
