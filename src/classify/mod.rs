//! Who is asking? Turns the caller of a FUSE request into a class.
//!
//! What is known of a thread is gathered once and kept as a [`CallerIdentity`], with the rules
//! already applied, so the cost of a request does not grow with the number of rules.
//!
//! A request does not always name the process that caused it. It may have ids that the kernel has
//! lent its thread, which `ids` finds out. Or it may come from the kernel itself, for a loop device
//! or a mapping. Then the open file has a [`PastCaller`], to which the rules are applied instead.

mod accounts;
mod activity;
mod applied_rules;
mod caller;
mod cgroups;
mod dying;
mod facts;
mod identity;
mod ids;
mod mappings;
mod placer;
mod proc_root;
mod procfs;
mod quota;
mod rights;
mod runs;
mod signals;
mod status;
mod steering;
mod usage;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::RwLock;

use crate::config::Config;
use crate::governor::Governor;
use crate::runtime::{MILLISECOND, Nanos, Runtime, SECOND};
use crate::throttle::Pass;
use applied_rules::AppliedRules;
pub use caller::Caller;
use dying::Dying;
use facts::{Facts, Needs};
pub use identity::{CallerIdentity, PastCaller};
use placer::Placer;
use procfs::{NameWatch, SlowReader};
pub use quota::{Quota, Ticket};
pub use rights::{Capability, Rights};
use runs::Runs;
use status::Status;
pub use steering::Explanation;
pub use usage::Inquiry;

/// How long an identity is used before the thread is examined again. That is how long a change can
/// go unseen if it leaves the thread's ids and name alone, as a move to another cgroup does.
const FRESH_FOR: Nanos = 500 * MILLISECOND;
/// For how long the classes that a thread has used say something about it. An automatic child
/// stays with its member for longer than this.
const RECENT_FOR: Nanos = 10 * SECOND;
/// Bounds the identities that are kept, each of which may hold a file descriptor.
const MAX_IDENTITIES: usize = 4096;

pub struct Classifier {
    runtime: Runtime,
    owner_uid: u32,
    placer: Arc<Placer>,
    rules: RwLock<(Arc<Config>, Needs)>,
    /// Advances when every identity has to be worked out again.
    generation: AtomicU64,
    identities: DashMap<Subject, Arc<CallerIdentity>, RandomState>,
    /// [`ids::are_lent`], except in tests that make ids up.
    are_lent: fn(Caller, &Status, bool) -> bool,
    runs: Runs,
    dying: Arc<Dying>,
    slow_reader: SlowReader,
}

/// Whom an identity is of.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    /// A thread that changes its user or group is another caller.
    Thread(Caller),
    /// By the address of its facts, which the identity keeps from being used again.
    Past(usize),
}

impl Classifier {
    pub fn new(governor: Arc<Governor>, owner_uid: u32) -> Self {
        let (runtime, config) = (governor.runtime().clone(), governor.config());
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
            placer: Arc::new(Placer::new(governor)),
            rules: RwLock::new((config.clone(), Needs::of(&config))),
            generation: AtomicU64::new(0),
            identities: DashMap::default(),
            are_lent: ids::are_lent,
            runs: Runs::default(),
            dying: Arc::default(),
        }
    }

    /// Takes the classes that the governor has now.
    pub fn reconfigure(&self) {
        let config = self.placer.governor.config();
        *self.rules.write() = (config.clone(), Needs::of(&config));
        self.generation.fetch_add(1, Ordering::Release);
        // Each stale identity would keep the old configuration in memory.
        self.identities.clear();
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
        match self.known(Subject::Thread(caller)) {
            Some(identity) if self.is_current(&identity) => identity,
            // Boxed, to keep the future of every request small.
            known => Box::pin(self.identify_anew(caller, known, false)).await,
        }
    }

    /// As [`Classifier::identify`], for a caller that waits for this request and is likely to have
    /// lent ids. Those stay the same when the thread changes its own, so this reads `/proc`.
    pub async fn identify_borrower(&self, caller: Caller) -> Arc<CallerIdentity> {
        let own_ids = procfs::status(caller.tid).and_then(|status| status.file_ids());
        let agrees = |facts: &Facts| {
            facts.is_kernel_thread || own_ids.is_none_or(|own| own == (facts.uid, facts.gids[0]))
        };
        match self.known(Subject::Thread(caller)) {
            Some(identity) if agrees(&identity.facts) && self.is_current(&identity) => identity,
            known => self.identify_anew(caller, known, true).await,
        }
    }

    /// Applies the rules that are in force to a caller that may be gone.
    pub fn recall(&self, PastCaller(facts): &PastCaller) -> Arc<CallerIdentity> {
        let subject = Subject::Past(Arc::as_ptr(facts).addr());
        match self.known(subject) {
            Some(identity) if self.is_current(&identity) => identity,
            known => {
                let generation = self.generation.load(Ordering::Acquire);
                let config = self.rules.read().0.clone();
                let applied = AppliedRules::to(&config, facts);
                let identity =
                    self.judge(facts.clone(), applied, config, generation, known.as_deref());
                self.keep(subject, identity)
            }
        }
    }

    /// Call it when a caller opens a file that it or another process could map and change.
    pub fn note_mappable(&self, opener: &CallerIdentity, inode: u64) {
        if opener.facts.pid != 0 {
            self.dying.note_open(opener.facts.pid, inode);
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

    fn known(&self, subject: Subject) -> Option<Arc<CallerIdentity>> {
        Some(self.identities.get(&subject)?.clone())
    }

    async fn identify_anew(
        &self,
        caller: Caller,
        previous: Option<Arc<CallerIdentity>>,
        is_waiting: bool,
    ) -> Arc<CallerIdentity> {
        let identity = self.examine(caller, previous.as_deref(), is_waiting).await;
        self.keep(Subject::Thread(caller), identity)
    }

    /// `is_waiting` says that the thread is known to wait for the request.
    async fn examine(
        &self,
        caller: Caller,
        previous: Option<&CallerIdentity>,
        is_waiting: bool,
    ) -> CallerIdentity {
        let generation = self.generation.load(Ordering::Acquire);
        let (config, needs) = self.rules.read().clone();
        // Set first, so that an exec in the middle of the rest is noticed at the next request.
        let watched = needs.more_than_ids || !self.runs.is_empty();
        let watch = watched.then(|| NameWatch::set(caller.tid)).flatten();
        let earlier = previous.map(|identity| &*identity.facts);
        let (facts, applied) = self
            .apply_rules(caller, earlier, is_waiting, &config, needs)
            .await;
        let identity = self.judge(facts.into(), applied, config, generation, previous);
        CallerIdentity { watch, ..identity }
    }

    async fn apply_rules(
        &self,
        caller: Caller,
        earlier: Option<&Facts>,
        is_waiting: bool,
        config: &Config,
        needs: Needs,
    ) -> (Facts, AppliedRules) {
        let are_lent = |status: &Status| (self.are_lent)(caller, status, is_waiting);
        let mut facts = Facts::gather(caller, needs, &self.slow_reader, earlier, are_lent).await;
        if facts.pid != 0 && !self.runs.is_empty() {
            // Each of up to 256 ancestors is read, which is too long for a thread that serves all.
            futures_lite::future::yield_now().await;
        }
        facts.run_class = self.runs.class_of(facts.pid, config);
        let applied = AppliedRules::to(config, &facts);
        self.placer.prepare(&applied, config, &facts).await;
        (facts, applied)
    }

    fn judge(
        &self,
        facts: Arc<Facts>,
        applied: AppliedRules,
        config: Arc<Config>,
        generation: u64,
        previous: Option<&CallerIdentity>,
    ) -> CallerIdentity {
        let previous = previous.filter(|it| (it.facts.pid, it.facts.uid) == (facts.pid, facts.uid));
        let now = self.runtime.now();
        let usual_class = self
            .placer
            .class(applied.decide(&config, None), &config, &facts);
        let last_class = previous
            .filter(|it| it.generation == generation && now < it.examined_at + RECENT_FOR)
            .filter(|it| applied.needs_path() && it.likely_class() != it.usual_class)
            .map_or(usual_class, CallerIdentity::likely_class);
        CallerIdentity {
            usual_class,
            last_child: Default::default(),
            last_class: last_class.0.into(),
            fate: signals::check_for(facts.caller.tid, facts.pid),
            activity: previous.map(|it| it.activity.clone()).unwrap_or_default(),
            examined_at: now,
            placer: self.placer.clone(),
            watch: None,
            applied,
            config,
            facts,
            generation,
        }
    }

    fn keep(&self, subject: Subject, identity: CallerIdentity) -> Arc<CallerIdentity> {
        let identity = Arc::new(identity);
        if !self.identities.contains_key(&subject) {
            self.make_room();
        }
        self.identities.insert(subject, identity.clone());
        identity
    }

    fn make_room(&self) {
        if self.identities.len() < MAX_IDENTITIES {
            return;
        }
        let now = self.runtime.now();
        self.identities
            .retain(|_, identity| now < identity.examined_at + FRESH_FOR);
        if self.identities.len() > MAX_IDENTITIES / 2 {
            self.identities.clear();
        }
    }
}

#[cfg(test)]
mod tests;
