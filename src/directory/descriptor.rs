//! Descriptors of files below, and the bound on their number.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rustix::io::{Errno, Result};

use super::calls::Calls;
use crate::classify::{Quota, Ticket};
use crate::config::ClassId;
use crate::throttle::Pass;

/// What Linux lets a process have, unless `fs.nr_open` has been raised.
const MOST_OF_A_PROCESS: u64 = 1 << 20;
/// For the directories that are kept open, the calls under way, and the watches on callers.
const FOR_THE_DAEMON: u64 = 6144;

/// Dropping it blocks only a thread that may block.
pub struct Descriptor {
    /// `None` only while it is dropped.
    fd: Option<OwnedFd>,
    pub is_writable: bool,
    payer: Payer,
    is_local: bool,
    _ticket: Option<Ticket>,
}

/// For whom a descriptor is opened. That class pays for closing it.
#[derive(Clone)]
pub struct Payer {
    calls: Arc<Calls>,
    class: ClassId,
    uid: Option<u32>,
}

/// Shares out the descriptors that stay open for as long as users want.
pub struct Budget(Arc<Quota>);

impl Descriptor {
    pub fn new(fd: OwnedFd, payer: &Payer, is_local: bool, ticket: Option<Ticket>) -> Self {
        Self {
            fd: Some(fd),
            is_writable: false,
            payer: payer.clone(),
            is_local,
            _ticket: ticket,
        }
    }

    pub fn writable_if(mut self, is_writable: bool) -> Self {
        self.is_writable = is_writable;
        self
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("it is open").as_fd()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if let Some(fd) = self.fd.take() {
            (self.payer.calls).close(self.payer.class, self.is_local, fd);
        }
    }
}

impl Payer {
    pub fn new(calls: &Arc<Calls>, pass: &Pass) -> Self {
        Self {
            calls: calls.clone(),
            class: pass.class,
            uid: pass.caller.map(|caller| caller.uid),
        }
    }
}

impl Budget {
    /// Raises the limit of the process as far as it can.
    pub fn new() -> nix::Result<Self> {
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let raise_to = |most| setrlimit(Resource::RLIMIT_NOFILE, most, most).map(|()| most);
        let most = raise_to(hard.max(MOST_OF_A_PROCESS)).or_else(|_| raise_to(hard))?;
        let for_users = (most - FOR_THE_DAEMON.min(most / 2)) as usize;
        Ok(Self(Quota::new(for_users, for_users)))
    }

    pub fn take(&self, payer: &Payer) -> Result<Ticket> {
        let other_user = (payer.uid).filter(|&uid| !payer.calls.credentials.is_own(uid));
        let ticket = self.0.take(other_user.unwrap_or(0), other_user.is_none());
        ticket.ok_or(Errno::NFILE)
    }
}
