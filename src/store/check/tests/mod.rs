//! Each kind of damage that the store can see: it is found, repaired, and then gone.

mod bookkeeping;
mod media;
mod scrub;
mod snapshots;

use std::sync::Arc;

use super::nodes::Which;
use super::*;
use crate::backend::Allocation;
use crate::config::Tier;
use crate::device::{Faults, SimulatedDevice};
use crate::store::layout::address::Address;
use crate::store::layout::extent::Extent;
use crate::store::layout::group;
use crate::store::layout::key;
use crate::store::layout::node::NodePointer;
use crate::store::layout::object::ClassKey;
use crate::store::layout::record::Record;
use crate::store::layout::superblock::{COPY_BLOCKS, LOG_START_BLOCK};
use crate::store::tests::{MIB, Rig, as_devices, noise};
use crate::store::tree::rebuild::rebuild;
use crate::store::{Intent, Payload, Table, superblocks};

const FILE_BYTES: usize = 300 * BLOCK as usize;

fn data_of(index: u64) -> Vec<u8> {
    noise(&mut fastrand::Rng::with_seed(index), FILE_BYTES)
}

/// A checkpointed volume with two files, and so many items that the tree has branches.
fn populated() -> (Rig, [ObjectId; 2]) {
    let rig = Rig::new(64 * MIB);
    let files = [0, 1].map(|index| {
        let object = rig.create();
        rig.write(&object, 0, &data_of(index));
        rig.sync(&object);
        object.id()
    });
    let holder = rig.create().id();
    let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Grow));
    (0..150u8).for_each(|index| transaction.put(holder, Table::Xattrs, &[index], &[index; 1000]));
    rig.run(transaction.commit());
    rig.run(rig.store.checkpoint());
    (rig, files)
}

/// Commits changes that the store itself would never make.
fn tamper(rig: &Rig, change: impl FnOnce(&mut Record)) {
    let mut transaction = rig.store.services.transactions.draft(rig.pass.class);
    change(&mut transaction.record);
    rig.run(transaction.commit());
}

fn first_extent(rig: &Rig, object: ObjectId) -> Extent {
    rig.run(
        rig.store
            .services
            .extents
            .within(rig.pass.class, object, &(0..1), 1),
    )
    .remove(0)
}

fn nodes(rig: &Rig, which: Which) -> Vec<NodePointer> {
    let mut nodes = Vec::new();
    let meter = &mut Meter::new(&|_| true, "", 0);
    rig.run(nodes::walk(&rig.store.core, which, meter, |pointer| {
        nodes.push(*pointer)
    }));
    nodes
}

fn spoil(rig: &Rig, address: Address) {
    rig.devices[usize::from(address.device().0)]
        .alter(|media| media.flip_bit(address.byte_offset() + 99, 1));
}

fn try_survey(rig: &Rig, repair: bool) -> Result<Vec<Problem>> {
    rig.runtime.block_on(async {
        let mut survey = Survey::open(&rig.runtime, as_devices(&rig.devices)).await?;
        let mut outcome = examine(&mut survey, &|_| true, true).await;
        if repair && outcome.is_ok() {
            outcome = super::repair(&survey, &|_| true).await;
        }
        survey.close().await;
        outcome?;
        Ok(survey.problems)
    })
}

#[track_caller]
fn assert_says(problems: &[Problem], expected: &[&str]) {
    let matches = problems
        .iter()
        .zip(expected)
        .all(|(problem, part)| problem.what.contains(part));
    assert!(matches && problems.len() == expected.len(), "{problems:#?}");
}

/// Of a store that is closed or crashed. Gives the repaired volume, mounted.
#[track_caller]
fn finds_and_repairs(rig: &Rig, expected: &[&str]) -> Rig {
    let writes = rig.devices[0].counts().writes;
    let problems = try_survey(rig, false).unwrap();
    assert_says(&problems, expected);
    assert_eq!(rig.devices[0].counts().writes, writes);
    assert_eq!(try_survey(rig, true).unwrap(), problems);
    let mut remaining = problems;
    remaining.retain(|problem| problem.repair == Repair::Impossible);
    assert_eq!(try_survey(rig, false).unwrap(), remaining);
    Rig::open(0, rig.devices.iter().map(|device| device.media()).collect()).unwrap()
}

/// Stops the store as if it had been killed, with its log not checkpointed.
fn kill(rig: &Rig) {
    rig.store.core.env.health.stop("killed");
    rig.run(rig.store.close());
}

fn assert_intact(rig: &Rig, files: [ObjectId; 2]) {
    assert!(rig.content(files[0]) == data_of(0) && rig.content(files[1]) == data_of(1));
}
