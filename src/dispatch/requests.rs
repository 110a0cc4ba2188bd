//! The unfinished requests of one device: their data and responders, which the scheduler does not hold.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use slab::Slab;

use super::Write;
use super::completion::Responder;
use super::flight::{Flight, copy_of, read_of};
use crate::config::ClassId;
use crate::device::{Finished, Operation, Queue};
use crate::qos::{Action, Direction, Dispatch, Next, Part, Request, RequestId, Scheduler, Tag};
use crate::runtime::Nanos;
use crate::stats::{ClassCounters, Counter, Stats};

pub(super) struct Requests {
    pub scheduler: Scheduler,
    pub errors: u64,
    pub traffic: Traffic,
    /// Results to deliver once no lock is held.
    pub answers: Vec<(Responder, io::Result<Bytes>)>,
    /// When the scheduler wants to be asked again.
    pub ask_at: Option<Nanos>,
    device_name: String,
    unfinished: Slab<Unfinished>,
    in_flight: Slab<Flight>,
    /// The dispatches of leases, each with the number of its parts that are still open.
    leased: Slab<(Dispatch, usize)>,
    /// Has something been pushed that the queue has not been told to start?
    has_pushed: bool,
    failed_flush: Option<io::Error>,
    counters: Counters,
}

/// The counters of each class, without a look-up in the stats for each request.
struct Counters {
    stats: Arc<Stats>,
    by_class: Vec<Arc<ClassCounters>>,
}

/// What a device has done since it was opened.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub busy_nanos: Nanos,
    pub read_bytes: u64,
    pub write_bytes: u64,
}

struct Unfinished {
    /// A write's data, until it goes to the device.
    pieces: Vec<Bytes>,
    recipient: Recipient,
    /// For a barrier's flush: the first error of its writes.
    earlier_error: Option<io::Error>,
}

enum Recipient {
    Caller(Responder),
    Barrier {
        flush: RequestId,
    },
    /// A lease that waits for its turn.
    Lessee(Responder),
    /// A lease that is open, with its key in `leased`.
    OpenLease(usize),
    /// A lease that its caller has ended, or given up while it waited.
    Nobody,
}

impl Requests {
    pub fn new(device_name: &str, scheduler: Scheduler, stats: Arc<Stats>) -> Self {
        Self {
            scheduler,
            errors: 0,
            traffic: Traffic::default(),
            answers: Vec::new(),
            ask_at: None,
            device_name: device_name.to_owned(),
            unfinished: Slab::new(),
            in_flight: Slab::new(),
            leased: Slab::new(),
            has_pushed: false,
            failed_flush: None,
            counters: Counters {
                stats,
                by_class: Vec::new(),
            },
        }
    }

    pub fn is_empty(&self) -> bool {
        self.unfinished.is_empty() && self.in_flight.is_empty()
    }

    pub fn has_any_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub fn oldest_start(&self) -> Option<Nanos> {
        self.in_flight
            .iter()
            .map(|(_, flight)| flight.started)
            .min()
    }

    /// Gives up every responder. Dropping them tells the callers that no result will come.
    pub fn abandon(&mut self) -> impl Sized + use<> {
        std::mem::take(&mut self.unfinished)
    }

    pub fn submit(
        &mut self,
        now: Nanos,
        tag: Tag,
        action: Action,
        offset: u64,
        len: u64,
        to: Responder,
    ) {
        let request = self.enter(now, tag, action, offset, len, Recipient::Caller(to));
        self.scheduler.submit(now, request);
    }

    /// The responder hears when the lease is open. It stays so until [`Requests::end_lease`].
    pub fn submit_lease(
        &mut self,
        now: Nanos,
        tag: Tag,
        action: Action,
        offset: u64,
        len: u64,
        to: Responder,
    ) -> RequestId {
        let request = self.enter(now, tag, action, offset, len, Recipient::Lessee(to));
        self.scheduler.submit(now, request);
        request.id
    }

    pub fn end_lease(&mut self, now: Nanos, id: RequestId) {
        match std::mem::replace(&mut self.entry(id).recipient, Recipient::Nobody) {
            Recipient::OpenLease(key) => {
                self.leased[key].1 -= 1;
                self.complete_if_ended(now, key);
            }
            // Its responder must not be dropped under the lock.
            Recipient::Lessee(responder) => self.answers.push((responder, Ok(Bytes::new()))),
            _ => unreachable!("a lease ends once"),
        }
    }

    pub fn charge(&mut self, now: Nanos, class: ClassId, time: Nanos, bytes: u64) {
        self.scheduler.charge(now, class, time, bytes);
        self.traffic.busy_nanos += time;
        (self.counters.of(class)).add(now, Counter::DeviceNanos, time);
    }

    pub fn submit_write(
        &mut self,
        now: Nanos,
        tag: Tag,
        write: Write,
        action: Action,
        to: Responder,
    ) {
        let request = self.enter_write(now, tag, write.offset, write.pieces, Recipient::Caller(to));
        self.scheduler.submit(now, Request { action, ..request });
    }

    pub fn submit_barrier(
        &mut self,
        now: Nanos,
        tag: Tag,
        writes: impl Iterator<Item = (u64, Vec<Bytes>)>,
        to: Responder,
    ) {
        let flush = self.enter(now, tag, Action::Flush, 0, 0, Recipient::Caller(to));
        let enter = |(offset, pieces)| {
            self.enter_write(
                now,
                tag,
                offset,
                pieces,
                Recipient::Barrier { flush: flush.id },
            )
        };
        let writes: Vec<_> = writes.map(enter).collect();
        self.scheduler.submit_barrier(now, &writes, flush);
    }

    /// Pushes all that the scheduler lets go, and tells whether there is anything to start.
    pub fn feed(&mut self, now: Nanos, queue: &dyn Queue) -> bool {
        self.ask_at = loop {
            let dispatch = match self.scheduler.next(now) {
                Next::Dispatch(dispatch) => dispatch,
                Next::Flushed(requests) => {
                    self.answer_flushed(now, requests);
                    continue;
                }
                Next::At(time) => break Some(time),
                Next::Nothing => break None,
            };
            for part in &dispatch.parts {
                self.count_as_unqueued(now, &part.request, part.share_wait);
            }
            if self.is_leased(&dispatch) {
                self.open_leases(now, dispatch);
                continue;
            }
            match self.operation_for(&dispatch) {
                Some(operation) => {
                    queue.push(self.in_flight.insert(Flight::new(dispatch, now)), operation);
                    self.has_pushed = true;
                }
                None => self.complete(now, &dispatch, successes()),
            }
        };

        std::mem::take(&mut self.has_pushed)
    }

    /// A flush that has failed once fails for good: the device may have dropped what it held.
    pub fn finish(&mut self, now: Nanos, finished: Finished, queue: &dyn Queue) {
        let Finished {
            token,
            operation,
            mut result,
        } = finished;
        if matches!(operation, Operation::Flush) {
            if let Err(error) = result {
                self.report(Action::Flush, 0..0, &error);
                self.failed_flush.get_or_insert(error);
            }
            result = self.flush_result();
        } else if let (Operation::Write { through: true, .. }, Err(error)) = (&operation, &result) {
            // The device may have done it with a flush.
            self.failed_flush.get_or_insert_with(|| copy_of(error));
        }
        if let Some(next) = self.in_flight[token].advance(operation, result) {
            queue.push(token, next);
            self.has_pushed = true;
        } else {
            let flight = self.in_flight.remove(token);
            debug_assert_eq!(flight.results.len(), flight.dispatch.parts.len());
            self.complete(now, &flight.dispatch, flight.results.into_iter());
        }
    }

    fn enter(
        &mut self,
        now: Nanos,
        tag: Tag,
        action: Action,
        offset: u64,
        len: u64,
        to: Recipient,
    ) -> Request {
        let counters = self.counters.of(tag.class);
        counters.queued.fetch_add(1, Relaxed);
        if counters.queued_at_devices.fetch_add(1, Relaxed) == 0 {
            counters.unserved_since.store(now, Relaxed);
        }
        let key = self.unfinished.insert(Unfinished {
            pieces: Vec::new(),
            recipient: to,
            earlier_error: None,
        });
        Request {
            id: RequestId(key as u64),
            tag,
            action,
            offset,
            len,
        }
    }

    fn enter_write(
        &mut self,
        now: Nanos,
        tag: Tag,
        offset: u64,
        pieces: Vec<Bytes>,
        to: Recipient,
    ) -> Request {
        let len = pieces.iter().map(|piece| piece.len() as u64).sum();
        let request = self.enter(now, tag, Action::Write, offset, len, to);
        self.entry(request.id).pieces = pieces;
        request
    }

    fn count_as_unqueued(&mut self, now: Nanos, request: &Request, share_wait: Nanos) {
        let counters = self.counters.of(request.tag.class);
        counters.queued.fetch_sub(1, Relaxed);
        counters.queued_at_devices.fetch_sub(1, Relaxed);
        counters.unserved_since.store(now, Relaxed);
        counters.add(now, Counter::ShareWaitNanos, share_wait);
    }

    fn flush_result(&self) -> io::Result<()> {
        self.failed_flush.as_ref().map(copy_of).map_or(Ok(()), Err)
    }

    fn answer_flushed(&mut self, now: Nanos, requests: Vec<Request>) {
        for request in requests {
            self.count_as_unqueued(now, &request, 0);
            self.answer(request.id, self.flush_result().map(|()| Bytes::new()));
        }
    }

    /// A device has either leases or requests for its reads and writes, so no dispatch mixes them.
    fn is_leased(&mut self, dispatch: &Dispatch) -> bool {
        (dispatch.parts.first()).is_some_and(|first| {
            let recipient = &self.entry(first.request.id).recipient;
            matches!(recipient, Recipient::Lessee(_) | Recipient::Nobody)
        })
    }

    fn open_leases(&mut self, now: Nanos, dispatch: Dispatch) {
        let (key, mut open) = (self.leased.vacant_key(), 0);
        for part in &dispatch.parts {
            let recipient = &mut self.unfinished[part.request.id.0 as usize].recipient;
            if let Recipient::Lessee(responder) = std::mem::replace(recipient, Recipient::Nobody) {
                (*recipient, open) = (Recipient::OpenLease(key), open + 1);
                self.answers.push((responder, Ok(Bytes::new())));
            }
        }
        self.leased.insert((dispatch, open));
        self.complete_if_ended(now, key);
    }

    fn complete_if_ended(&mut self, now: Nanos, key: usize) {
        if self.leased[key].1 == 0 {
            let (dispatch, _) = self.leased.remove(key);
            self.complete(now, &dispatch, successes());
        }
    }

    fn operation_for(&mut self, dispatch: &Dispatch) -> Option<Operation> {
        let Dispatch { offset, len, .. } = *dispatch;
        Some(match dispatch.action {
            Action::Read => read_of(&dispatch.parts),
            Action::Write | Action::WriteThrough => {
                let take = |part: &Part| std::mem::take(&mut self.entry(part.request.id).pieces);
                let pieces = dispatch.parts.iter().flat_map(take).collect();
                let through = dispatch.action == Action::WriteThrough;
                Operation::Write {
                    offset,
                    pieces,
                    through,
                }
            }
            Action::Flush => Operation::Flush,
            Action::Discard => Operation::Discard { offset, len },
            Action::Turn | Action::Commit => return None,
        })
    }

    fn complete(
        &mut self,
        now: Nanos,
        dispatch: &Dispatch,
        results: impl Iterator<Item = io::Result<Bytes>>,
    ) {
        self.scheduler.complete(now, dispatch, |class, nanos| {
            self.traffic.busy_nanos += nanos;
            (self.counters.of(class)).add(now, Counter::DeviceNanos, nanos);
        });
        match dispatch.action.direction() {
            Some(Direction::Read) => self.traffic.read_bytes += dispatch.len,
            Some(Direction::Write) => self.traffic.write_bytes += dispatch.len,
            None => {}
        }
        for (Part { request, .. }, result) in dispatch.parts.iter().zip(results) {
            // A flush has been reported as it finished, since it may belong to no request.
            if let Err(error) = &result
                && request.action != Action::Flush
            {
                self.report(request.action, request.offset..request.end(), error);
            }
            self.answer(request.id, result);
        }
    }

    fn answer(&mut self, id: RequestId, result: io::Result<Bytes>) {
        let request = self.unfinished.remove(id.0 as usize);
        let result = request.earlier_error.map_or(result, Err);
        match request.recipient {
            Recipient::Caller(responder) => self.answers.push((responder, result)),
            Recipient::Barrier { flush } => {
                let first_error = &mut self.entry(flush).earlier_error;
                *first_error = first_error.take().or(result.err());
            }
            Recipient::Lessee(_) | Recipient::OpenLease(_) | Recipient::Nobody => {}
        }
    }

    fn report(&mut self, action: Action, bytes: Range<u64>, error: &io::Error) {
        /// A dead device fails everything, and must not flood the log.
        const ERRORS_LOGGED: u64 = 100;
        self.errors += 1;
        if self.errors <= ERRORS_LOGGED {
            let (name, offset, len) = (&self.device_name, bytes.start, bytes.end - bytes.start);
            log::warn!("{name}: {action:?} of {len} bytes at offset {offset} failed: {error}");
        }
    }

    fn entry(&mut self, id: RequestId) -> &mut Unfinished {
        &mut self.unfinished[id.0 as usize]
    }
}

impl Counters {
    fn of(&mut self, class: ClassId) -> &ClassCounters {
        for index in self.by_class.len()..=class.index() {
            self.by_class.push(self.stats.class(ClassId(index as u32)));
        }
        &self.by_class[class.index()]
    }
}

/// The results of requests that need no I/O.
fn successes() -> impl Iterator<Item = io::Result<Bytes>> {
    std::iter::repeat_with(|| Ok(Bytes::new()))
}
