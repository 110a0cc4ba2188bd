//! Bounds what each class has dirty in the page cache below, and writes it out in that class's turns.
//!
//! 1. A write is [admitted](WriteBack::admit) at the watermark, for the pages that it makes dirty.
//! 2. It is made below at once, so that it outlives the daemon, and is entered in the books.
//! 3. One task for each flow takes *waves* from the books, and has them written out. It is done
//!    long before the kernel below would start, which would be at nobody's cost.
//! 4. The charges at the watermark end with the flush that follows a wave.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedRwLockWriteGuard;

use super::descriptor::Descriptor;
use super::dirty::{Books, Taken, Target};
use super::flusher::FILES_FOR_FLUSH;
use super::node::{Node, PAGE_BYTES};
use super::wave::Writer;
use crate::backend::{InodeId, Result, StorageError};
use crate::qos::{Direction, Flow, Urgency};
use crate::runtime::{MILLISECOND, Nanos, SECOND};
use crate::throttle::{DirtyCharge, Pass};

const OLDEST_DIRTY_DATA: Nanos = 3 * SECOND;
/// A flow's share shrinks when another arrives, and nothing tells its task.
const LONGEST_NAP: Nanos = 250 * MILLISECOND;

pub struct WriteBack {
    pub writer: Writer,
    books: Mutex<Books>,
}

/// Leave to make pages of one file dirty.
pub struct Admission {
    target: Target,
    charge: Option<(u64, DirtyCharge)>,
}

/// Counts a writer as waiting, which makes its flow's task write at once.
struct Waiting<'a>(&'a WriteBack, Flow);

impl WriteBack {
    pub fn new(writer: Writer) -> Arc<Self> {
        let books = Mutex::default();
        Arc::new(Self { writer, books })
    }

    pub async fn admit(
        &self,
        pass: &Pass,
        (node, descriptor): (&Arc<Node>, &Arc<Descriptor>),
        bytes: &Range<u64>,
    ) -> Result<Admission> {
        let (calls, flow, pages) = (&self.writer.calls, pass.flow(), pages_of(bytes));
        let (clean_bytes, places) = {
            let mut books = self.books.lock();
            match books.clean_bytes(flow, node.id, &pages) {
                Some(clean_bytes) => (clean_bytes, None),
                None => (
                    pages.end - pages.start,
                    Some(books.line(flow).places.clone()),
                ),
            }
        };
        let mut place = None;
        if let Some(places) = places {
            place = (calls.unless_killed(pass, places.acquire_owned()).await?).ok();
        }
        let throttle = calls.governor.throttle();
        let charge = match (clean_bytes > 0).then(|| throttle.try_charge(pass, clean_bytes)) {
            None => None,
            Some(Some(charge)) => Some(charge),
            Some(None) => {
                let _waiting = Waiting::begin(self, flow);
                let charge = Box::pin(throttle.charge(pass, clean_bytes)).await;
                Some(charge.map_err(StorageError::from)?)
            }
        };
        let target = Target {
            node: node.clone(),
            descriptor: descriptor.clone(),
            stream: pass.stream(node.id.0, Direction::Write),
            keeps_pages: pass.is_unbuffered && !pass.spares_page_cache,
            _place: place.map(Arc::new),
        };
        let charge = charge.map(|charge| (clean_bytes, charge));
        Ok(Admission { target, charge })
    }

    /// For the `bytes` that an admitted write has put below.
    pub fn enter(self: &Arc<Self>, flow: Flow, admission: Admission, bytes: &Range<u64>) {
        let (runtime, wave_bytes) = (self.writer.calls.governor.runtime(), self.wave_bytes(flow));
        let Admission { target, charge } = admission;
        let mut books = self.books.lock();
        books.add(runtime.now(), flow, &target, pages_of(bytes), charge);
        let line = books.line(flow);
        if !std::mem::replace(&mut line.has_task, true) {
            runtime.spawn(self.clone().serve(flow)).detach();
        } else if line.is_urgent(wave_bytes) {
            line.changed.notify(1);
        }
    }

    pub fn dirty_bytes(&self, id: InodeId, within: &Range<u64>) -> u64 {
        self.books.lock().dirty_bytes(id, within)
    }

    pub fn dirty_nodes(&self) -> Vec<Arc<Node>> {
        self.books.lock().nodes()
    }

    /// Takes the file's dirty data from the books, once the waves that have some of it have ended.
    /// The kernel below writes by itself what the caller does not.
    pub async fn take_file(&self, node: &Node) -> (Vec<Taken>, OwnedRwLockWriteGuard<()>) {
        let alone = node.write_outs().write_owned().await;
        let taken = self.books.lock().take_file(node.id);
        (taken, alone)
    }

    /// For a file whose data is gone.
    pub fn discard(&self, id: InodeId) {
        // Bound to a name, so that it is dropped after the lock.
        let _taken = self.books.lock().take_file(id);
    }

    /// So that one wave can be written while the last waits for its flush.
    fn wave_bytes(&self, flow: Flow) -> u64 {
        let share = self.writer.calls.governor.throttle().share_bytes(flow);
        PAGE_BYTES.max(share / 2)
    }

    async fn serve(self: Arc<Self>, flow: Flow) {
        let governor = &self.writer.calls.governor;
        let (runtime, _job) = (governor.runtime(), governor.begin_job(flow.class));
        loop {
            let (now, wave_bytes) = (runtime.now(), self.wave_bytes(flow));
            let (wave, due, changed) = {
                let mut books = self.books.lock();
                let Some(oldest) = books.oldest(flow) else {
                    return books.line(flow).has_task = false;
                };
                let due = oldest + OLDEST_DIRTY_DATA;
                let is_due = due <= now || books.line(flow).is_urgent(wave_bytes);
                let wave = is_due.then(|| books.take_wave(flow, wave_bytes));
                (
                    wave.unwrap_or_default(),
                    due,
                    books.line(flow).changed.listen(),
                )
            };
            if wave.is_empty() {
                let nap = due.saturating_sub(now).clamp(10 * MILLISECOND, LONGEST_NAP);
                runtime.until(now + nap, changed).await;
                continue;
            }
            (self
                .writer
                .write_out(flow.class, Urgency::Background, &wave))
            .await;
            // A flush needs a file to sync. NFS would keep one that is deleted meanwhile.
            let last = wave.iter().rev().map(|taken| &taken.target);
            let last = last
                .take(FILES_FOR_FLUSH)
                .filter(|it| it.node.mount.is_local);
            let files: Vec<_> = last
                .map(|it| (it.node.clone(), it.descriptor.clone()))
                .collect();
            let charges: Vec<_> = wave.into_iter().flat_map(|taken| taken.charges).collect();
            let writer = self.writer.clone();
            runtime.run_here(async move {
                writer.flush(flow.class, Urgency::Background).await;
                drop((charges, files));
            });
        }
    }
}

impl<'a> Waiting<'a> {
    fn begin(write_back: &'a WriteBack, flow: Flow) -> Self {
        let mut books = write_back.books.lock();
        books.line(flow).waiting_writers += 1;
        books.line(flow).changed.notify(1);
        Self(write_back, flow)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.books.lock().line(self.1).waiting_writers -= 1;
    }
}

fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE_BYTES * PAGE_BYTES..bytes.end.next_multiple_of(PAGE_BYTES)
}
