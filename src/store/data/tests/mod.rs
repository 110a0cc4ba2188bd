//! Tests of the data path where it meets full volumes, reused blocks and slow neighbours.

mod blocks;
mod full;
mod look_ups;
mod scans;
mod scattered;
mod stale;
mod waits;

use std::sync::Arc;

use crate::backend::Allocation;
use crate::config::{Config, Tier};
use crate::qos::{Tag, Urgency};
use crate::runtime::{MILLISECOND, SECOND};
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Address, Span};
use crate::store::tests::{MIB, Rig};
use crate::store::{Error, Format, Object, Payload, ReadAhead};
use crate::testing::volume::noise;
use crate::throttle::Pass;

/// The device serves the default class at once, and the class `slow` at no more than 2 MB/s.
const SLOW_CLASS: &str = "
[scheduler]
policy = 'htb'
capacity = '2MB/s'
[class.default]
reserve = '1500kB/s'
[class.slow]";

impl Rig {
    fn of(format: Format, size_bytes: u64) -> Self {
        Self::pool_of(format, 0, &[(size_bytes, Tier::Slow)])
    }

    fn sleep(&self, span: u64) {
        self.runtime.block_on(self.runtime.sleep(span));
    }

    fn load(&self, class_file: &str) {
        let config = Config::parse(class_file).unwrap();
        self.store.governor().reconfigure(Arc::new(config)).unwrap();
    }

    fn pass_of(&self, class: &str) -> Pass {
        Pass::of(self.store.governor().config().class_named(class).unwrap())
    }

    /// Keeps the queue of a slow class busy for half a minute.
    fn clog(&self, pass: &Pass) {
        let tag = Tag::new(pass.class, Urgency::Awaited);
        // Small reads too, since a read of a node waits only behind its like.
        for blocks in [256, 1].repeat(64) {
            let mut read = self.store.core.env.pool.read(tag, &Address(0).span(blocks));
            let finish = async move { read.finish().await.map(drop) };
            self.runtime.spawn(finish).detach();
        }
    }

    /// A synced file of `len` bytes in one run, and its content.
    fn table(&self, len: u64) -> (Object, Vec<u8>) {
        let (object, content) = (self.create(), noise(len, len as usize));
        for (index, piece) in (0..).zip(content.chunks(MIB as usize)) {
            self.write(&object, index * MIB, piece);
        }
        self.sync(&object);
        (object, content)
    }

    /// Writes every `period`-th block again as it is, which gives it a new place.
    fn update(&self, object: &Object, content: &[u8], period: usize) {
        for (block, data) in (0..).zip(content.chunks(BLOCK as usize)).step_by(period) {
            self.write(object, block * BLOCK, data);
        }
        self.sync(object);
    }

    /// Reads all of `object` in order, in calls of `call_bytes`.
    fn scan(&self, pass: &Pass, object: &Object, call_bytes: usize) -> Vec<u8> {
        let ahead = ReadAhead::default();
        let read = |offset| (self.store).read(pass, object, Some(&ahead), offset, call_bytes);
        let offsets = (0..object.status().size).step_by(call_bytes);
        Vec::from_iter(offsets.map(|offset| self.run(read(offset)))).concat()
    }

    fn available_bytes(&self) -> u64 {
        self.store.usage().available_bytes
    }

    fn preallocate(&self, object: &Object, offset: u64, len: u64) {
        let keep_size = false;
        self.run((self.store).allocate(
            &self.pass,
            object,
            offset,
            len,
            Allocation::Reserve { keep_size },
        ));
    }
}

/// Whether a change that may find the volume full went through.
fn fits<T>(result: crate::store::Result<T>) -> bool {
    match result {
        Ok(_) => true,
        Err(Error::NoSpace) => false,
        Err(error) => panic!("{error}"),
    }
}

fn place_of(rig: &Rig, object: &Object, block: u64) -> Span {
    let (extents, blocks) = (&rig.store.services.extents, block..block + 1);
    let within = rig.run(extents.within(rig.pass.class, object.id(), &blocks, 1));
    within[0].clipped(&blocks).unwrap().span().unwrap()
}
