//! The books on what each class has written into the page cache below and not yet written out.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use event_listener::Event;
use hashlink::LinkedHashSet;
use rangemap::RangeSet;
use tokio::sync::{OwnedRwLockReadGuard, OwnedSemaphorePermit, Semaphore};

use super::descriptor::Descriptor;
use super::node::Node;
use crate::backend::InodeId;
use crate::qos::{Flow, MAX_TRANSFER_BYTES, Stream};
use crate::runtime::Nanos;
use crate::throttle::DirtyCharge;

/// Each dirty file keeps a descriptor open. A flow with so many has its writers wait.
const MOST_FILES: usize = 512;
/// Bounds the requests that a wave has queued.
pub const MOST_RUNS: usize = 1024;

/// A file to write out, and the way to it.
#[derive(Clone)]
pub struct Target {
    pub node: Arc<Node>,
    pub descriptor: Arc<Descriptor>,
    pub stream: Stream,
    /// Whether its pages below are the only ones, and its program may want them again.
    pub keeps_pages: bool,
    pub _place: Option<Arc<OwnedSemaphorePermit>>,
}

/// Dirty data of one file that has left the books, to be written out.
pub struct Taken {
    pub target: Target,
    /// Each is at most one transfer.
    pub runs: Vec<Range<u64>>,
    pub charges: Vec<DirtyCharge>,
    /// Keeps an `fsync` of the file waiting.
    pub _under_way: Option<OwnedRwLockReadGuard<()>>,
}

struct DirtyFile {
    target: Target,
    /// In whole pages.
    runs: RangeSet<u64>,
    charges: VecDeque<(u64, DirtyCharge)>,
    since: Nanos,
}

/// The dirty files of one flow.
pub struct Line {
    /// Oldest first.
    files: LinkedHashSet<InodeId>,
    bytes: u64,
    pub waiting_writers: usize,
    pub has_task: bool,
    pub changed: Event,
    pub places: Arc<Semaphore>,
}

#[derive(Default)]
pub struct Books {
    lines: BTreeMap<Flow, Line>,
    files: BTreeMap<InodeId, Vec<(Flow, DirtyFile)>>,
}

impl Line {
    /// Whether a wave should start, however young the data is.
    pub fn is_urgent(&self, wave_bytes: u64) -> bool {
        self.waiting_writers > 0 || self.bytes >= wave_bytes || self.files.len() >= MOST_FILES / 2
    }
}

impl Books {
    pub fn line(&mut self, flow: Flow) -> &mut Line {
        self.lines.entry(flow).or_insert_with(|| Line {
            files: LinkedHashSet::new(),
            bytes: 0,
            waiting_writers: 0,
            has_task: false,
            changed: Event::new(),
            places: Arc::new(Semaphore::new(MOST_FILES)),
        })
    }

    fn file(&mut self, flow: Flow, id: InodeId) -> Option<&mut DirtyFile> {
        let mut of_file = self.files.get_mut(&id)?.iter_mut();
        of_file.find(|(its, _)| *its == flow).map(|(_, file)| file)
    }

    /// How much of `pages` the flow has not made dirty yet; `None` if it has none of the file.
    pub fn clean_bytes(&mut self, flow: Flow, id: InodeId, pages: &Range<u64>) -> Option<u64> {
        Some(total(self.file(flow, id)?.runs.gaps(pages)))
    }

    pub fn dirty_bytes(&self, id: InodeId, within: &Range<u64>) -> u64 {
        let files = self.files.get(&id).into_iter().flatten();
        total(files.flat_map(|(_, file)| file.runs.overlapping(within).cloned()))
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        let files = self.files.values().filter_map(|of_file| of_file.first());
        files.map(|(_, file)| file.target.node.clone()).collect()
    }

    /// When the flow's oldest dirty file became so.
    pub fn oldest(&mut self, flow: Flow) -> Option<Nanos> {
        let id = *self.line(flow).files.front()?;
        Some(self.file(flow, id)?.since)
    }

    pub fn add(
        &mut self,
        now: Nanos,
        flow: Flow,
        target: &Target,
        pages: Range<u64>,
        charge: Option<(u64, DirtyCharge)>,
    ) {
        let id = target.node.id;
        if self.file(flow, id).is_none() {
            let file = DirtyFile {
                target: target.clone(),
                runs: RangeSet::new(),
                charges: VecDeque::new(),
                since: now,
            };
            self.files.entry(id).or_default().push((flow, file));
            self.line(flow).files.insert(id);
        }
        let file = self.file(flow, id).expect("it has just been entered");
        let added = total(file.runs.gaps(&pages));
        file.runs.insert(pages);
        file.charges.extend(charge);
        self.line(flow).bytes += added;
    }

    /// Takes about `most_bytes` from the flow's oldest files. One that is being synced is left out.
    pub fn take_wave(&mut self, flow: Flow, most_bytes: u64) -> Vec<Taken> {
        let (mut wave, mut room) = (Vec::new(), (most_bytes, MOST_RUNS));
        let ids: Vec<_> = self.line(flow).files.iter().copied().collect();
        for id in ids {
            let node = &self.file(flow, id).expect("it is in line").target.node;
            if room.0 > 0
                && room.1 > 0
                && let Ok(under_way) = node.write_outs().try_read_owned()
            {
                let _under_way = Some(under_way);
                let taken = self.take(flow, id, &mut room);
                wave.push(Taken {
                    _under_way,
                    ..taken
                });
            }
        }
        wave
    }

    /// Takes all of the file's dirty data, whoever wrote it.
    pub fn take_file(&mut self, id: InodeId) -> Vec<Taken> {
        let of_file = self.files.get(&id).into_iter().flatten();
        let flows: Vec<_> = of_file.map(|(flow, _)| *flow).collect();
        let take = |flow| self.take(flow, id, &mut (u64::MAX, usize::MAX));
        flows.into_iter().map(take).collect()
    }

    /// `room` is how many bytes and runs it may take, and afterwards what is left of that.
    fn take(&mut self, flow: Flow, id: InodeId, room: &mut (u64, usize)) -> Taken {
        let file = self.file(flow, id).expect("it is dirty");
        let (mut runs, mut bytes) = (Vec::new(), 0);
        while let Some(first) = file.runs.first().filter(|_| room.0 > bytes && room.1 > 0) {
            let boundary = (first.start + 1).next_multiple_of(MAX_TRANSFER_BYTES);
            let run = first.start..first.end.min(boundary);
            (bytes, room.1) = (bytes + run.end - run.start, room.1 - 1);
            file.runs.remove(run.clone());
            runs.push(run);
        }
        room.0 = room.0.saturating_sub(bytes);
        let (is_clean, mut charged) = (file.runs.is_empty(), 0);
        let is_due = |(len, _): &mut (u64, DirtyCharge)| {
            charged += *len;
            is_clean || charged - *len < bytes
        };
        let count = file
            .charges
            .iter_mut()
            .map(is_due)
            .take_while(|due| *due)
            .count();
        let taken = Taken {
            target: file.target.clone(),
            runs,
            charges: file.charges.drain(..count).map(|it| it.1).collect(),
            _under_way: None,
        };
        let line = self.line(flow);
        line.bytes -= bytes;
        line.files.to_back(&id);
        if is_clean {
            line.files.remove(&id);
            let of_file = self.files.get_mut(&id).expect("it is dirty");
            of_file.retain(|(its, _)| *its != flow);
            if of_file.is_empty() {
                self.files.remove(&id);
            }
        }
        taken
    }
}

pub fn total(ranges: impl Iterator<Item = Range<u64>>) -> u64 {
    ranges.map(|range| range.end - range.start).sum()
}
