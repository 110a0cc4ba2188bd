//! The unfinished requests of one device: their data and responders, which the scheduler does not hold.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use slab::Slab;

use super::Write;
use super::completion::Responder;
use super::flight::{Flight, copy_of, read_of};
use crate::config::ClassId;
use crate::device::{Finished, Operation, Queue};
use crate::qos::{Dispatch, Kind, Next, Part, Request, RequestId, Scheduler, Tag};
use crate::runtime::Nanos;
use crate::stats::{ClassCounters, Stats};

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
    /// Has something been pushed that the queue has not been told to start?
    has_pushed: bool,
    failed_flush: Option<io::Error>,
    stats: Arc<Stats>,
    counters: Vec<Arc<ClassCounters>>,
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
    Barrier { flush: RequestId },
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
            has_pushed: false,
            failed_flush: None,
            stats,
            counters: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.unfinished.is_empty()
    }

    pub fn oldest_start(&self) -> Option<Nanos> {
        self.in_flight
            .iter()
            .map(|(_, flight)| flight.started)
            .min()
    }

    /// Drops every responder, which tells the callers that no result will come.
    pub fn abandon(&mut self) {
        self.unfinished.clear();
    }

    pub fn submit(
        &mut self,
        now: Nanos,
        tag: Tag,
        kind: Kind,
        offset: u64,
        len: u64,
        to: Responder,
    ) {
        let request = self.enter(tag, kind, offset, len, Recipient::Caller(to));
        self.scheduler.submit(now, request);
    }

    pub fn submit_write(
        &mut self,
        now: Nanos,
        tag: Tag,
        write: Write,
        through: bool,
        to: Responder,
    ) {
        let request = self.enter_write(tag, write.offset, write.pieces, Recipient::Caller(to));
        self.scheduler.submit(now, Request { through, ..request });
    }

    pub fn submit_barrier(
        &mut self,
        now: Nanos,
        tag: Tag,
        writes: impl Iterator<Item = (u64, Vec<Bytes>)>,
        to: Responder,
    ) {
        let flush = self.enter(tag, Kind::Flush, 0, 0, Recipient::Caller(to));
        let enter = |(offset, pieces)| {
            self.enter_write(tag, offset, pieces, Recipient::Barrier { flush: flush.id })
        };
        let writes: Vec<_> = writes.map(enter).collect();
        self.scheduler.submit_barrier(now, &writes, flush);
    }

    /// Pushes all that the scheduler lets go, and tells whether there is anything to start.
    pub fn feed(&mut self, now: Nanos, queue: &dyn Queue) -> bool {
        self.ask_at = loop {
            let dispatch = match self.scheduler.next(now) {
                Next::Dispatch(dispatch) => dispatch,
                Next::At(time) => break Some(time),
                Next::Nothing => break None,
            };
            for part in &dispatch.parts {
                let counters = self.counters(part.request.tag.class);
                counters.queued.fetch_sub(1, Relaxed);
                counters.queued_at_devices.fetch_sub(1, Relaxed);
                counters
                    .share_wait_nanos
                    .fetch_add(part.share_wait, Relaxed);
            }
            match self.operation_for(&dispatch) {
                Some(operation) => {
                    queue.push(self.in_flight.insert(Flight::new(dispatch, now)), operation);
                    self.has_pushed = true;
                }
                None => self.complete(now, &dispatch, std::iter::repeat_with(|| Ok(Bytes::new()))),
            }
        };
        debug_assert!(self.in_flight.len() <= self.unfinished.len());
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
            self.failed_flush = self.failed_flush.take().or(result.err());
            result = self.failed_flush.as_ref().map(copy_of).map_or(Ok(()), Err);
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

    fn enter(&mut self, tag: Tag, kind: Kind, offset: u64, len: u64, to: Recipient) -> Request {
        let counters = self.counters(tag.class);
        counters.queued.fetch_add(1, Relaxed);
        counters.queued_at_devices.fetch_add(1, Relaxed);
        let key = self.unfinished.insert(Unfinished {
            pieces: Vec::new(),
            recipient: to,
            earlier_error: None,
        });
        Request {
            id: RequestId(key as u64),
            tag,
            kind,
            offset,
            len,
            through: false,
        }
    }

    fn enter_write(&mut self, tag: Tag, offset: u64, pieces: Vec<Bytes>, to: Recipient) -> Request {
        let len = pieces.iter().map(|piece| piece.len() as u64).sum();
        let request = self.enter(tag, Kind::Write, offset, len, to);
        self.entry(request.id).pieces = pieces;
        request
    }

    fn operation_for(&mut self, dispatch: &Dispatch) -> Option<Operation> {
        let Dispatch { offset, len, .. } = *dispatch;
        Some(match dispatch.kind {
            Kind::Read => read_of(&dispatch.parts),
            Kind::Write => {
                let take = |part: &Part| std::mem::take(&mut self.entry(part.request.id).pieces);
                let pieces = dispatch.parts.iter().flat_map(take).collect();
                let through = (dispatch.parts.iter()).any(|part| part.request.through);
                Operation::Write {
                    offset,
                    pieces,
                    through,
                }
            }
            Kind::Flush => Operation::Flush,
            Kind::Discard => Operation::Discard { offset, len },
            Kind::Turn => return None,
        })
    }

    fn complete(
        &mut self,
        now: Nanos,
        dispatch: &Dispatch,
        results: impl Iterator<Item = io::Result<Bytes>>,
    ) {
        let device_nanos = self.scheduler.complete(now, dispatch);
        self.traffic.busy_nanos += device_nanos;
        match dispatch.kind {
            Kind::Read => self.traffic.read_bytes += dispatch.len,
            Kind::Write => self.traffic.write_bytes += dispatch.len,
            Kind::Flush | Kind::Discard | Kind::Turn => {}
        }
        let counters = self.counters(dispatch.class);
        counters.device_nanos.fetch_add(device_nanos, Relaxed);
        for (part, result) in dispatch.parts.iter().zip(results) {
            if let Err(error) = &result {
                self.report(&part.request, error);
            }
            let request = self.unfinished.remove(part.request.id.0 as usize);
            let result = request.earlier_error.map_or(result, Err);
            match request.recipient {
                Recipient::Caller(responder) => self.answers.push((responder, result)),
                Recipient::Barrier { flush } => {
                    let first_error = &mut self.entry(flush).earlier_error;
                    *first_error = first_error.take().or(result.err());
                }
            }
        }
    }

    fn report(&mut self, request: &Request, error: &io::Error) {
        /// A dead device fails everything, and must not flood the log.
        const ERRORS_LOGGED: u64 = 100;
        self.errors += 1;
        if self.errors <= ERRORS_LOGGED {
            let Request {
                kind, offset, len, ..
            } = request;
            let name = &self.device_name;
            log::warn!("{name}: {kind:?} of {len} bytes at offset {offset} failed: {error}");
        }
    }

    fn entry(&mut self, id: RequestId) -> &mut Unfinished {
        &mut self.unfinished[id.0 as usize]
    }

    fn counters(&mut self, class: ClassId) -> &ClassCounters {
        for index in self.counters.len()..=class.index() {
            self.counters.push(self.stats.class(ClassId(index as u32)));
        }
        &self.counters[class.index()]
    }
}
