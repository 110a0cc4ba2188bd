mod bad_media;
mod crashes;
mod far_copy;
mod fixture;
mod forged;
mod full;
mod scattered;
mod snapshots;
mod upgrade;
mod usage;

use super::machine::{Machine, Mount};
use super::scenario::MIB;
use crate::config::Tier;
use crate::device::Media;
use crate::store::Format;

fn new_volume(size_bytes: u64) -> (Machine, Mount) {
    let machine = Machine::holding([Media::new(size_bytes)]);
    machine.format([Tier::Slow]);
    let mount = machine.mount().unwrap();
    (machine, mount)
}
