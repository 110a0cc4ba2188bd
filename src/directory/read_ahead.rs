//! Reads ahead of a sequential reader, in long runs and in its class's turns.
//!
//! The kernel below would do that for itself, at once and for free, so it is told not to. What is
//! fetched waits in the page cache below, where every change to the file keeps it true.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use dashmap::DashMap;
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::SetOnce;

use super::calls::{Calls, Turn};
use super::descriptor::Descriptor;
use super::node::Node;
use super::threads::CallKind;
use crate::config::ClassId;
use crate::device::AlignedBuffer;
use crate::qos::{Action, Direction, MAX_TRANSFER_BYTES, Tag, Urgency};
use crate::throttle::Pass;

/// A reader is sequential once it has read this much in a row; long random reads stay below it.
const SEQUENTIAL_BYTES: u64 = 3 << 19;
const LEAST_STEP_BYTES: u64 = 128 << 10;
const MOST_STEP_BYTES: u64 = 8 << 20;
/// After so many reads in a row have waited for what was fetched, nothing below keeps it.
const MOST_VAIN_FETCHES: u32 = 4;

/// The read-ahead of one open file.
#[derive(Default)]
pub struct Window(Mutex<State>);

#[derive(Default)]
struct State {
    /// After the furthest byte read.
    next: u64,
    sequential_bytes: u64,
    fetched_to: u64,
    fetches: VecDeque<Arc<Fetch>>,
    /// What they bring, less what has been read. That is dropped below, and would have to be read anew.
    unread: RangeSet<u64>,
    /// Whether a read has had to wait. What is cached below needs no read-ahead.
    is_cold: bool,
    vain_fetches: u32,
    /// Counts it among the readers of its class.
    reader: Option<Arc<()>>,
}

pub struct Fetch {
    bytes: Range<u64>,
    ended: SetOnce<()>,
}

pub struct ReadAhead {
    calls: Arc<Calls>,
    /// By family. Each has one reference for each of its sequential readers, and this one.
    readers: DashMap<ClassId, Arc<()>>,
}

impl Fetch {
    pub async fn ended(&self) {
        self.ended.wait().await;
    }
}

impl Window {
    pub fn note_outcome(&self, was_fetched: bool, has_waited: bool) {
        let mut state = self.0.lock();
        state.is_cold |= has_waited;
        if was_fetched {
            state.vain_fetches = if has_waited {
                state.vain_fetches + 1
            } else {
                0
            };
        }
    }
}

impl State {
    /// The kernel's own read-ahead above may arrive a little out of order.
    fn advance(&mut self, bytes: &Range<u64>) {
        let len = bytes.end - bytes.start;
        let tolerance = 2 * len.max(self.reader.as_ref().map_or(0, |_| MAX_TRANSFER_BYTES));
        if bytes.start.abs_diff(self.next) > tolerance {
            *self = Self {
                vain_fetches: self.vain_fetches,
                next: bytes.start,
                ..Self::default()
            };
        }
        self.sequential_bytes += bytes.end.saturating_sub(self.next.max(bytes.start));
        self.next = self.next.max(bytes.end);
        let is_passed = |fetch: &mut Arc<Fetch>| fetch.bytes.end + tolerance <= bytes.start;
        while let Some(passed) = self.fetches.pop_front_if(is_passed) {
            self.unread.remove(passed.bytes.clone());
        }
    }

    fn add(&mut self, fetch: Arc<Fetch>) {
        self.unread.insert(fetch.bytes.clone());
        self.fetches.push_back(fetch);
    }

    /// The fetches that bring `bytes` to their first reader; `None` unless they have all of them.
    fn take(&mut self, bytes: Range<u64>) -> Option<Vec<Arc<Fetch>>> {
        if bytes.is_empty() || self.unread.gaps(&bytes).next().is_some() {
            return None;
        }
        self.unread.remove(bytes.clone());
        let overlaps = |it: &&Arc<Fetch>| it.bytes.start < bytes.end && bytes.start < it.bytes.end;
        Some(self.fetches.iter().filter(overlaps).cloned().collect())
    }
}

impl ReadAhead {
    pub fn new(calls: Arc<Calls>) -> Self {
        let readers = DashMap::new();
        Self { calls, readers }
    }

    /// Notes a read of `bytes`, and starts fetching what follows if it is time to. Gives the
    /// fetches that bring those bytes, if any do.
    pub fn before_read(
        &self,
        pass: &Pass,
        (node, descriptor): (&Arc<Node>, &Arc<Descriptor>),
        window: &Window,
        bytes: &Range<u64>,
    ) -> Option<Vec<Arc<Fetch>>> {
        let size = node.metadata().size;
        let mut state = window.0.lock();
        state.advance(bytes);
        let step = self
            .next_step(pass, &mut state, bytes, size)
            .unwrap_or(0..0);
        let fetch = |start: u64| {
            let bytes = start..step.end.min(start + MAX_TRANSFER_BYTES);
            let ended = SetOnce::new();
            Arc::new(Fetch { bytes, ended })
        };
        let starts = step.clone().step_by(MAX_TRANSFER_BYTES as usize);
        let new: Vec<_> = starts.map(fetch).collect();
        new.iter().for_each(|fetch| state.add(fetch.clone()));
        let fetches = state.take(bytes.start..bytes.end.min(size));
        if bytes.end >= size {
            state.reader = None;
        }
        drop(state);
        for fetch in new {
            let urgency = match fetch.bytes.start < bytes.end {
                true => Urgency::Awaited,
                false => Urgency::Background,
            };
            self.start(pass, node, descriptor, fetch, urgency);
        }
        fetches
    }

    fn next_step(
        &self,
        pass: &Pass,
        state: &mut State,
        bytes: &Range<u64>,
        size: u64,
    ) -> Option<Range<u64>> {
        // Without the page cache above, nothing else keeps small reads from the device.
        let is_sequential = match pass.is_unbuffered {
            true => state.sequential_bytes > bytes.end - bytes.start,
            false => state.sequential_bytes >= SEQUENTIAL_BYTES,
        };
        if !is_sequential || !state.is_cold || state.vain_fetches >= MOST_VAIN_FETCHES {
            return None;
        }
        let governor = &self.calls.governor;
        let family = || governor.throttle().family(pass.class);
        let join = || self.readers.entry(family()).or_default().clone();
        let readers = Arc::strong_count(state.reader.get_or_insert_with(join)) as u64 - 1;
        // A step is asked for while half of the last is still ahead, so the device never idles.
        let step = (2 * state.sequential_bytes)
            .clamp(LEAST_STEP_BYTES, MOST_STEP_BYTES)
            .min(pass.most_read_ahead_bytes().max(LEAST_STEP_BYTES))
            .min(governor.cache_bytes() / 3 / readers);
        let start = state.fetched_to.max(bytes.start);
        let end = ((start + step) / LEAST_STEP_BYTES * LEAST_STEP_BYTES).min(size);
        (start <= state.next + step / 2 && start < end).then(|| {
            state.fetched_to = end;
            start..end
        })
    }

    fn start(
        &self,
        pass: &Pass,
        node: &Node,
        descriptor: &Arc<Descriptor>,
        fetch: Arc<Fetch>,
        urgency: Urgency,
    ) {
        let (calls, descriptor) = (self.calls.clone(), Arc::downgrade(descriptor));
        let (offset, len) = (fetch.bytes.start, fetch.bytes.end - fetch.bytes.start);
        let turn = read_turn(pass, node, offset, urgency);
        let call = node.call(CallKind::Background).moving(len);
        // Advice to read ahead would not tell when the device has done it.
        let read = move || {
            let mut room = AlignedBuffer::recycled(len as usize);
            let read = |file| rustix::io::pread(file, &mut *room, offset).map(drop);
            descriptor.upgrade().map_or(Ok(()), read)
        };
        // Other readers may wait for it, so it does not end with its caller.
        let pass = Pass {
            fate: None,
            ..pass.clone()
        };
        self.calls.governor.runtime().run_here(async move {
            // The reader that gets there has the error for itself.
            drop(calls.in_turn(&pass, call, turn, read).await);
            _ = fetch.ended.set(());
        });
    }
}

pub fn read_turn(pass: &Pass, node: &Node, offset: u64, urgency: Urgency) -> Turn {
    let tag = Tag {
        stream: Some(pass.stream(node.id.0, Direction::Read)),
        ..Tag::new(pass.class, urgency)
    };
    Turn {
        tag,
        action: Action::Read,
        address: node.address(offset),
    }
}
