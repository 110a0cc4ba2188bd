//! Has a thread of a root daemon act as the caller of a request, for the length of one call.
//!
//! The kernel has checked the caller's rights already, but by what it remembers of modes and ACLs.
//! The file system below checks them again as they are, with rules of its own, and gives new files
//! their owner and applies its quotas.

use std::cell::{Cell, RefCell};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{setfsgid, setfsuid};
use rustix::fs::{Gid, Mode, fstat};
use rustix::io::{Errno, Result};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_thread_groups,
};

use super::source::from_nix;
use crate::backend::Owner;
use crate::classify::{Caller, Rights};

/// The kernel's own check covers rights that a thread has given up within this time.
const RIGHTS_LAST: Duration = Duration::from_millis(500);
const MOST_REMEMBERED: usize = 4096;

thread_local! {
    static HAS_OWN_UMASK: Cell<bool> = const { Cell::new(false) };
    /// The caller's rights, while the thread has capabilities that the caller has only inside a user
    /// namespace. A thread cannot enter that, so they would hold for every file.
    static CONFINED: RefCell<Option<Arc<Rights>>> = const { RefCell::new(None) };
}

pub struct Credentials {
    own: Owner,
    own_groups: Vec<Gid>,
    own_capabilities: CapabilitySets,
    callers: DashMap<Caller, (Instant, Arc<Rights>), RandomState>,
}

/// What a call is about.
#[derive(Clone, Copy)]
pub struct Subject {
    pub owner: Owner,
    /// Old rights would not fail such a call. They would silently keep or take a set-id bit.
    pub has_set_id: bool,
}

impl Credentials {
    pub fn new() -> Result<Self> {
        Ok(Self {
            own: Owner::current(),
            own_groups: rustix::process::getgroups()?,
            own_capabilities: capabilities(None)?,
            callers: DashMap::default(),
        })
    }

    pub fn is_own(&self, uid: u32) -> bool {
        uid == self.own.uid
    }

    /// If it `may_repeat`, calls `work` again after a refusal when the caller's rights have changed.
    pub fn acting_as<T>(
        &self,
        caller: Option<Caller>,
        subject: Subject,
        may_repeat: bool,
        mut work: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        // Only its own user reaches the mount of a daemon that is not root.
        let Some(caller) = caller.filter(|_| self.own.uid == 0) else {
            return work();
        };
        let remembered = (self.callers.get(&caller))
            .filter(|known| !subject.has_set_id && known.0.elapsed() < RIGHTS_LAST)
            .map(|known| known.1.clone());
        let Some(old) = remembered else {
            return self.with(caller, &self.examine(caller), subject, work);
        };
        match self.with(caller, &old, subject, &mut work) {
            Err(refusal @ (Errno::ACCESS | Errno::PERM)) if may_repeat => {
                match self.examine(caller) {
                    new if new == old => Err(refusal),
                    new => self.with(caller, &new, subject, work),
                }
            }
            outcome => outcome,
        }
    }

    fn examine(&self, caller: Caller) -> Arc<Rights> {
        if self.callers.len() >= MOST_REMEMBERED {
            self.callers.clear();
        }
        let rights = Arc::new(Rights::of(caller));
        (self.callers).insert(caller, (Instant::now(), rights.clone()));
        rights
    }

    fn with<T>(
        &self,
        Caller { uid, gid, .. }: Caller,
        rights: &Arc<Rights>,
        Subject { owner, .. }: Subject,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let own = self.own_capabilities;
        let held = rights.capabilities_over(owner.uid, owner.gid);
        let effective = CapabilitySet::from_bits_retain(held) & own.effective;
        let ids = Owner { uid, gid };
        let is_confined = !effective.is_empty() && rights.is_in_namespace();
        if (ids, effective) == (self.own, own.effective) && !is_confined {
            return work();
        }
        let groups: Vec<_> = rights.groups().iter().copied().map(Gid::from_raw).collect();
        set_thread_groups(&groups)?;
        CONFINED.set(is_confined.then(|| rights.clone()));
        let outcome = set_file_ids(ids)
            .and_then(|()| set_capabilities(None, CapabilitySets { effective, ..own }))
            .and_then(|()| work());
        CONFINED.set(None);
        set_capabilities(None, own)
            .and_then(|()| set_file_ids(self.own))
            .and_then(|()| set_thread_groups(&self.own_groups))
            .expect("a thread can take its own credentials back");
        outcome
    }
}

/// These calls report no failure, only the id that they found.
fn set_file_ids(Owner { uid, gid }: Owner) -> Result<()> {
    let set = || (setfsuid(uid.into()).as_raw(), setfsgid(gid.into()).as_raw());
    set();
    (set() == (uid, gid)).then_some(()).ok_or(Errno::PERM)
}

/// Call it for each file that a call touches. One whose owner lies outside the caller's user
/// namespace costs the call its capabilities.
pub fn confine_to(file: impl AsFd) -> Result<()> {
    let Some(rights) = CONFINED.with_borrow(Clone::clone) else {
        return Ok(());
    };
    let (found, now) = (fstat(file)?, capabilities(None)?);
    let held = rights.capabilities_over(found.st_uid, found.st_gid);
    let effective = now.effective & CapabilitySet::from_bits_retain(held);
    set_capabilities(None, CapabilitySets { effective, ..now })
}

/// For setting a mode. The root of a user namespace does that as the file's `owner`, which fails if
/// the file has just been given to somebody outside. It could otherwise make that a set-uid program.
pub fn as_owner_if_confined<T>(owner: Owner, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some(rights) = CONFINED.with_borrow(Clone::clone) else {
        return work();
    };
    let before = capabilities(None)?;
    let held = CapabilitySet::from_bits_retain(rights.capabilities_over(owner.uid, owner.gid));
    let with = |effective| {
        set_capabilities(
            None,
            CapabilitySets {
                effective,
                ..before
            },
        )
    };
    with(before.permitted)?;
    let uid = (held.contains(CapabilitySet::FOWNER)).then(|| setfsuid(owner.uid.into()));
    let gid = (held.contains(CapabilitySet::FSETID)).then(|| setfsgid(owner.gid.into()));
    let outcome = with(CapabilitySet::empty()).and_then(|()| work());
    with(before.permitted)?;
    _ = (uid.map(setfsuid), gid.map(setfsgid));
    with(before.effective).and(outcome)
}

/// For a step that the kernel takes on a caller's behalf, whatever the caller may do itself. A
/// daemon that lacks `extra` does without.
pub fn with_capability<T>(extra: CapabilitySet, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let before = capabilities(None)?;
    let effective = before.effective | (extra & before.permitted);
    if effective == before.effective {
        return work();
    }
    let raised = CapabilitySets {
        effective,
        ..before
    };
    set_capabilities(None, raised)?;
    let outcome = work();
    set_capabilities(None, before).expect("a thread can give a capability up");
    outcome
}

/// The mask is left to the file system below, since a default ACL there takes its place.
pub fn with_umask<T>(mask: u32, work: impl FnOnce() -> Result<T>) -> Result<T> {
    if !HAS_OWN_UMASK.get() {
        unshare(CloneFlags::CLONE_FS).map_err(from_nix)?;
        HAS_OWN_UMASK.set(true);
    }
    let before = rustix::process::umask(Mode::from_raw_mode(mask));
    let outcome = work();
    rustix::process::umask(before);
    outcome
}
