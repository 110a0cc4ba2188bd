//! Makes calls below, at the cost of a class. The scheduler cannot see into them, so there are two
//! ways:
//!
//! - **In turn**, for a call that is known to move data to or from the device. It waits for a lease,
//!   and the scheduler learns its cost as it does that of a request.
//! - **At once**, for a call that will probably be answered from memory. If it has waited after all,
//!   or has changed metadata, its time is debt. The class pays that before its next call.

use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use rustix::io::Errno;

use super::closes::Closes;
use super::credentials::{Credentials, Subject};
use super::threads::{CallKind, Threads, Timing, is_in_call};
use crate::backend::{Error, Result, StorageError};
use crate::config::ClassId;
use crate::dispatch::Dispatcher;
use crate::governor::Governor;
use crate::qos::{Action, Tag};
use crate::runtime::{MILLISECOND, Nanos, SECOND};
use crate::throttle::Pass;

/// A call that takes longer gives the device back, since it may be waiting for something else.
pub const LONGEST_LEASE: Nanos = 2 * SECOND;
/// A disk does one request within this time. A call that sleeps longer waits for those of others.
const LONGEST_OWN_SLEEP: Nanos = 25 * MILLISECOND;

/// System calls that block. They may be made again after an error.
pub trait Work<T>: FnMut() -> rustix::io::Result<T> + Send + 'static {}

impl<T, F: FnMut() -> rustix::io::Result<T> + Send + 'static> Work<T> for F {}

#[derive(Clone, Copy)]
pub struct Call {
    pub kind: CallKind,
    pub subject: Subject,
    pub is_local: bool,
    /// The data that it moves.
    pub bytes: u64,
}

impl Call {
    /// For a call that gives a file these `permissions`.
    pub fn with_mode(mut self, permissions: u32) -> Self {
        self.subject.has_set_id |= permissions & (libc::S_ISUID | libc::S_ISGID) != 0;
        self
    }

    pub fn moving(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }
}

/// What the scheduler is told of a call in turn.
#[derive(Clone, Copy)]
pub struct Turn {
    pub tag: Tag,
    pub action: Action,
    pub address: u64,
}

pub struct Done<T> {
    pub value: T,
    pub has_waited: bool,
}

pub struct Calls {
    pub governor: Arc<Governor>,
    pub dispatcher: Arc<Dispatcher>,
    pub threads: Arc<Threads>,
    pub credentials: Credentials,
    /// How many calls have failed with EIO.
    pub errors: AtomicU64,
    /// The calls of a class overlap, and the same time is charged only once.
    charged_until: DashMap<ClassId, Nanos, RandomState>,
    pub closes: Closes,
}

impl Calls {
    pub fn new(
        governor: Arc<Governor>,
        dispatcher: Arc<Dispatcher>,
        threads: Arc<Threads>,
        credentials: Credentials,
    ) -> Arc<Self> {
        Arc::new(Self {
            governor,
            dispatcher,
            threads,
            credentials,
            errors: AtomicU64::new(0),
            charged_until: DashMap::default(),
            closes: Closes::default(),
        })
    }

    pub async fn at_once<T: Send + 'static>(
        self: &Arc<Self>,
        pass: &Pass,
        call: Call,
        work: impl Work<T>,
    ) -> Result<Done<T>> {
        if self.dispatcher.owes(pass.class) {
            (self.unless_killed(pass, self.dispatcher.pay_debt(pass.class))).await?;
        }
        let (calls, class) = (self.clone(), pass.class);
        let charge = move |timing: Timing| {
            // The journal writes that a change will cause are not to be seen, so its own time
            // stands in for them.
            if timing.has_waited() || call.kind == CallKind::Change {
                calls.charge(class, timing, call.bytes);
            }
        };
        self.make(pass, call, work, charge).await
    }

    pub async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        pass: &Pass,
        call: Call,
        turn: Turn,
        work: impl Work<T>,
    ) -> Result<Done<T>> {
        // Or the device would be kept for a call that cannot start.
        (self.unless_killed(pass, self.threads.until_one_is_free(pass.class))).await?;
        let lease = (self.dispatcher).lease(turn.tag, turn.action, turn.address, call.bytes);
        let lease = self.unless_killed(pass, lease).await?;
        let runtime = self.governor.runtime();
        let (calls, class, due) = (self.clone(), pass.class, runtime.now() + LONGEST_LEASE);
        let charge_the_rest = move |timing: Timing| {
            if timing.ended > due {
                (calls.dispatcher).charge(class, timing.ended - due.max(timing.started), 0);
            }
        };
        let mut done = pin!(self.make(pass, call, work, charge_the_rest));
        let in_time = runtime.until(due, &mut done).await;
        drop(lease);
        match in_time {
            Some(outcome) => outcome,
            None => done.await,
        }
    }

    /// A close can block: it may send data to a server, or delete a file.
    pub fn close(self: &Arc<Self>, class: ClassId, is_local: bool, descriptor: OwnedFd) {
        if is_in_call() {
            return drop(descriptor);
        }
        self.closes.begin(class);
        let (calls, close) = (self.clone(), move || drop(descriptor));
        let end = move |(), timing: Timing| {
            calls.closes.end(class);
            if timing.has_waited() {
                calls.charge(class, timing, 0);
            }
        };
        (self.threads).start(class, CallKind::Close, is_local, close, end);
    }

    /// For `work` that is safe to drop.
    pub async fn unless_killed<T>(&self, pass: &Pass, work: impl Future<Output = T>) -> Result<T> {
        let mut work = pin!(work);
        if let Some(outcome) = futures_lite::future::poll_once(&mut work).await {
            return Ok(outcome);
        }
        // Boxed, to keep the future of every call small.
        let outcome = Box::pin(self.governor.unless_killed(pass, work)).await;
        Ok(outcome.map_err(StorageError::from)?)
    }

    async fn make<T: Send + 'static>(
        self: &Arc<Self>,
        pass: &Pass,
        call: Call,
        mut work: impl Work<T>,
        charge: impl FnOnce(Timing) + Send + 'static,
    ) -> Result<Done<T>> {
        let (calls, caller, class) = (self.clone(), pass.caller, pass.class);
        // A sync tells of a failure only once, so a second would succeed.
        let may_repeat = call.kind != CallKind::Sync;
        let work = move || {
            let credentials = &calls.credentials;
            let mut attempt = || credentials.acting_as(caller, call.subject, may_repeat, &mut work);
            let (closed_before, outcome) = (calls.closes.ended(), attempt());
            match outcome {
                Err(Errno::NOSPC | Errno::DQUOT) if may_repeat => calls.closes.wait(None),
                Err(Errno::NOTEMPTY | Errno::AGAIN) if may_repeat => calls.closes.wait(Some(class)),
                _ => return outcome,
            }
            match calls.closes.ended() == closed_before {
                true => outcome,
                false => attempt(),
            }
        };
        let (sender, done) = oneshot::async_channel();
        let end = move |outcome, timing: Timing| {
            charge(timing);
            drop(sender.send((outcome, timing.has_waited())));
        };
        (self.threads).start(pass.class, call.kind, call.is_local, work, end);
        // A change that outlived its caller could land on top of a later one.
        let done = match call.kind {
            CallKind::Look | CallKind::Read | CallKind::Sync => {
                self.unless_killed(pass, done).await?
            }
            _ => done.await,
        };
        match done.expect("the pool does every job") {
            (Ok(value), has_waited) => Ok(Done { value, has_waited }),
            (Err(errno), _) => Err(self.error_for(errno)),
        }
    }

    pub fn error_for(&self, errno: Errno) -> Error {
        (self.errors).fetch_add(u64::from(errno == Errno::IO), Relaxed);
        match errno {
            Errno::NOENT => Error::NotFound,
            Errno::EXIST => Error::Exists,
            _ => Error::Os(errno.raw_os_error()),
        }
    }

    fn charge(&self, class: ClassId, timing: Timing, bytes: u64) {
        let mut charged_until = self.charged_until.entry(class).or_default();
        let time = (timing.ended).saturating_sub(timing.started.max(*charged_until));
        *charged_until = timing.ended.max(*charged_until);
        drop(charged_until);
        let most = timing.sleeps.max(1) * LONGEST_OWN_SLEEP;
        self.dispatcher.charge(class, time.min(most), bytes);
    }
}
