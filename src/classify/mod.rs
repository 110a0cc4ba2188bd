//! Who is asking? Turns the caller of a FUSE request into a class.
//!
//! What is known of a thread is gathered once and kept as an [`CallerIdentity`], with the rules
//! already applied, so the cost of a request does not grow with the number of rules.

mod activity;
mod applied_rules;
mod dying;
mod facts;
mod identity;
mod mappings;
mod proc_root;
mod procfs;
mod quota;
mod rights;
mod runs;
mod signals;
mod status;
mod steering;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::RwLock;

use crate::config::Config;
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::throttle::Pass;
use applied_rules::AppliedRules;
use dying::Dying;
pub use facts::Caller;
use facts::{Facts, Needs};
pub use identity::CallerIdentity;
use procfs::{NameWatch, SlowReader};
pub use quota::{Quota, Ticket};
pub use rights::{Capability, Rights};
use runs::Runs;
pub use steering::Explanation;

/// How long an identity is used before the thread is examined again. That is how long a change can
/// go unseen if it leaves the thread's ids and name alone, as a move to another cgroup does.
const FRESH_FOR: Nanos = 500 * MILLISECOND;
/// Bounds the identities that are kept, each of which may hold a file descriptor.
const MAX_THREADS: usize = 4096;

pub struct Classifier {
    runtime: Runtime,
    owner_uid: u32,
    rules: RwLock<(Arc<Config>, Needs)>,
    /// Advances when every identity has to be worked out again.
    generation: AtomicU64,
    /// A thread that changes its user or group is another caller.
    threads: DashMap<Caller, Arc<CallerIdentity>>,
    runs: Runs,
    dying: Arc<Dying>,
    slow_reader: SlowReader,
}

impl Classifier {
    pub fn new(runtime: Runtime, config: Arc<Config>, owner_uid: u32) -> Self {
        // The usual soft limit of 1,024 descriptors is too few for a watch on each thread.
        let limit = getrlimit(Resource::RLIMIT_NOFILE);
        if let Err(error) =
            limit.and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard))
        {
            log::warn!("cannot raise the limit on open files: {error}");
        }
        if !proc_root::exists() {
            log::warn!(
                "/proc is not that of the daemon's pid namespace, so only rules on users, primary \
                 groups and paths can match, and no signal ends a wait; mount that namespace's \
                 /proc before the volume, as `unshare --mount-proc` does"
            );
        }
        Self {
            slow_reader: SlowReader::new(runtime.clone()),
            runtime,
            owner_uid,
            rules: RwLock::new((config.clone(), Needs::of(&config))),
            generation: AtomicU64::new(0),
            threads: DashMap::new(),
            runs: Runs::default(),
            dying: Arc::default(),
        }
    }

    /// Call it once the new classes are in force below, since passes name them from here on.
    pub fn reconfigure(&self, config: Arc<Config>) {
        *self.rules.write() = (config.clone(), Needs::of(&config));
        self.generation.fetch_add(1, Ordering::Release);
        // Each stale identity would keep the old configuration in memory.
        self.threads.clear();
    }

    /// Whether the caller may administer the mount. Root has to have `CAP_SYS_ADMIN` if the daemon
    /// has, or root of a container could borrow the daemon's powers. Ask while the caller waits.
    pub fn is_privileged(&self, caller: Caller) -> bool {
        let has_admin = |caller| Rights::of(caller).has(Capability::SysAdmin);
        let daemon = Caller {
            uid: self.owner_uid,
            tid: std::process::id(),
            ..caller
        };
        match caller.uid {
            0 => has_admin(caller) || !has_admin(daemon),
            uid => uid == self.owner_uid,
        }
    }

    pub async fn identify(&self, caller: Caller) -> Arc<CallerIdentity> {
        let known = self.threads.get(&caller).map(|identity| identity.clone());
        if let Some(identity) = known.as_ref().filter(|known| self.is_current(known)) {
            return identity.clone();
        }
        // Boxed, to keep the future of every request small.
        let identity = Arc::new(Box::pin(self.examine(caller, known.as_deref())).await);
        if known.is_none() {
            self.make_room();
        }
        self.threads.insert(caller, identity.clone());
        identity
    }

    /// Call it when a caller that has been identified opens a file that it or another process
    /// could map and change.
    pub fn note_mappable(&self, caller: Caller, inode: u64) {
        let pid = self.threads.get(&caller).map(|known| known.facts.pid);
        let pid = pid.or_else(|| Some(procfs::status(caller.tid)?.pid()));
        if let Some(pid) = pid.filter(|pid| *pid != 0) {
            self.dying.note_open(pid, inode);
        }
    }

    /// The pass for writing mapped pages back, made from the `pass` of the file's last user.
    pub fn for_write_back(&self, pass: Pass, inode: u64, last_uid: u32) -> Pass {
        self.dying.clone().watch(pass, inode, last_uid)
    }

    fn is_current(&self, identity: &CallerIdentity) -> bool {
        identity.generation == self.generation.load(Ordering::Acquire)
            && self.runtime.now() < identity.examined_at + FRESH_FOR
            && identity.watch.as_ref().is_none_or(NameWatch::is_unchanged)
    }

    async fn examine(&self, caller: Caller, previous: Option<&CallerIdentity>) -> CallerIdentity {
        let generation = self.generation.load(Ordering::Acquire);
        let (config, needs) = self.rules.read().clone();
        // Set first, so that an exec in the middle of the rest is noticed at the next request.
        let watched = needs.more_than_ids || !self.runs.is_empty();
        let watch = watched.then(|| NameWatch::set(caller.tid)).flatten();
        let earlier = previous.map(|identity| &identity.facts);
        let facts = Facts::gather(caller, needs, &self.slow_reader, earlier).await;
        let run_class = self.runs.class_of(&facts, &config);
        let activity = previous.filter(|identity| identity.facts.pid == facts.pid);
        CallerIdentity {
            applied: AppliedRules::to(&config, &facts, run_class),
            fate: signals::check_for(caller.tid, facts.pid),
            activity: activity
                .map(|identity| identity.activity.clone())
                .unwrap_or_default(),
            examined_at: self.runtime.now(),
            runtime: self.runtime.clone(),
            config,
            facts,
            generation,
            watch,
        }
    }

    fn make_room(&self) {
        if self.threads.len() < MAX_THREADS {
            return;
        }
        let now = self.runtime.now();
        self.threads
            .retain(|_, identity| now < identity.examined_at + FRESH_FOR);
        if self.threads.len() > MAX_THREADS / 2 {
            self.threads.clear();
        }
    }
}

#[cfg(test)]
mod tests;
