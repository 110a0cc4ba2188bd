//! The keeper of slices, the stretches of time in which one class has the device.
//!
//! A slice is long enough to pay for the seek that starts it, and shorter while an *impatient*
//! request waits: a small read, a turn or a commit. It shrinks further while a class misses its
//! latency target. A device that serves requests side by side has no seeks to pay for, so there each
//! request is a slice, unless a class commits: its flush would wait for everybody's requests.
//!
//! A class has not left the device when its slice ends. The next owner first waits until the commits
//! of that class have ended, and until the data that it left in the device's cache is stored.

use super::targets::Targets;
use crate::config::{ClassId, Config};
use crate::qos::policy::{Choice, Served};
use crate::qos::{Action, IMPATIENCE_MEMORY, Load, Promise, Queued};
use crate::runtime::{MILLISECOND, Nanos};

/// For this long after a commit, its class is expected to make another.
const COMMIT_MEMORY: Nanos = 250 * MILLISECOND;
/// Less cached time than this is not worth a flush.
const TRIFLING_CACHED_TIME: Nanos = MILLISECOND;

#[derive(Clone, Copy)]
pub struct Slice {
    pub owner: ClassId,
    /// What it is served for, if not for its weight.
    pub promise: Option<Promise>,
    /// When its first request was chosen.
    began: Option<Nanos>,
    /// The device time of its requests so far.
    pub used: Nanos,
    /// Has it served an impatient request?
    pub is_hurried: bool,
}

/// Commits that have been chosen and have not ended. They are all of one class.
#[derive(Clone, Copy)]
struct OpenCommits {
    class: ClassId,
    count: usize,
    /// The others wait no longer than this, whatever holds the commits up.
    until: Nanos,
}

/// Until when something is expected, of any class and of any other than a given one.
#[derive(Default)]
struct Expected {
    latest: Option<(ClassId, Nanos)>,
    of_another_class: Nanos,
}

#[derive(Default)]
pub struct SliceKeeper {
    slice: Option<Slice>,
    targets: Targets,
    open_commits: Option<OpenCommits>,
    /// Until when each class is expected to commit again, and any of them.
    commits_until: Vec<Nanos>,
    any_commits_until: Nanos,
    /// How many impatient requests are queued, in all classes.
    impatient: usize,
    impatience: Expected,
}

impl Expected {
    fn note(&mut self, class: ClassId, until: Nanos) {
        if let Some((other, other_until)) = self.latest.replace((class, until))
            && other != class
        {
            self.of_another_class = other_until;
        }
    }

    fn until_except(&self, class: ClassId) -> Nanos {
        match self.latest {
            Some((latest, until)) if latest != class => until,
            _ => self.of_another_class,
        }
    }
}

impl SliceKeeper {
    pub fn configure(&mut self, config: &Config) {
        self.commits_until.resize(config.classes.len(), 0);
        self.targets.configure(config);
    }

    /// For when the policy gives up its requests.
    pub fn clear(&mut self) {
        (self.slice, self.open_commits, self.impatient) = (None, None, 0);
    }

    pub fn current(&self) -> Option<Slice> {
        self.slice
    }

    pub fn owned_by(&self, class: ClassId) -> Option<Slice> {
        self.slice.filter(|slice| slice.owner == class)
    }

    /// Ends the current slice, and starts one for the class and the promise in `next`.
    pub fn hand_to(&mut self, next: Option<(ClassId, Option<Promise>)>) {
        self.slice = next.map(|(owner, promise)| Slice {
            owner,
            promise,
            began: None,
            used: 0,
            is_hurried: false,
        });
    }

    pub fn is_committing(&self, class: ClassId) -> bool {
        self.open_commits.is_some_and(|open| open.class == class)
    }

    pub fn expects_commit(&self, now: Nanos, class: ClassId) -> bool {
        now < self.commits_until[class.index()]
    }

    /// Has the slice time left? Its owner has `own_impatient` of the impatient requests that wait.
    pub fn has_time_left(&self, now: Nanos, own_impatient: usize, load: &Load<'_>) -> bool {
        debug_assert!(self.impatient >= own_impatient);
        let needs_slices = load.is_serial() || now < self.any_commits_until;
        let Some(slice) = self.slice.filter(|_| needs_slices) else {
            return false;
        };
        // A class that misses its target gets short slices too, or it would owe the others long ones.
        let length = match self.targets.scale(now, None) {
            Some(scale) => (load.short_slice() as f64 * scale) as Nanos,
            None if slice.is_hurried || self.impatient > own_impatient => load.short_slice(),
            None => load.long_slice(),
        };
        // Where requests overlap, their device time says too little of how long the others have waited.
        let elapsed = match load.is_serial() {
            true => slice.used,
            false => slice.began.map_or(0, |began| now - began),
        };
        elapsed < length
    }

    /// How many requests `class` may have on the device.
    pub fn depth(&self, now: Nanos, class: ClassId, load: &Load<'_>) -> usize {
        (self.targets.scale(now, Some(class))).map_or(usize::MAX, |scale| {
            (load.model.slots() as f64 * scale).ceil() as usize
        })
    }

    /// What has to happen before `queued` can be served, if anything.
    pub fn obstacle(&self, now: Nanos, queued: &Queued, load: &Load<'_>) -> Option<Choice> {
        if let Some(OpenCommits { class, until, .. }) = self.open_commits
            && class != queued.class
            && now < until
        {
            return Some(Choice::HoldFor { class, until });
        }
        let (cache, action) = (load.model.cache(), queued.request.action);
        let is_delayed_by_cache = load.is_serial() || action == Action::Commit;
        let finds_data_of_others = is_delayed_by_cache
            && cache.time() - cache.time_of(queued.class) > TRIFLING_CACHED_TIME;
        let would_overfill = action == Action::Write
            && cache.time() >= self.most_cached_time(now, queued.class, load);
        (finds_data_of_others || would_overfill).then_some(Choice::EmptyCache)
    }

    /// A class that arrives waits for all that is in the cache, however soon it gets a slice.
    fn most_cached_time(&self, now: Nanos, writer: ClassId, load: &Load<'_>) -> Nanos {
        let most = match self.targets.scale(now, Some(writer)) {
            Some(scale) => (load.short_slice() as f64 * scale) as Nanos,
            None if !load.is_contended => Nanos::MAX,
            None if now < self.impatience.until_except(writer) => 3 * load.short_slice() / 2,
            None => 3 * load.long_slice(),
        };
        most.max(TRIFLING_CACHED_TIME)
    }

    pub fn note_queued(&mut self, now: Nanos, queued: &Queued) {
        if queued.request.is_impatient() {
            self.impatient += 1;
            self.impatience.note(queued.class, now + IMPATIENCE_MEMORY);
        }
    }

    /// `time` is what the request is expected to take.
    pub fn note_chosen(&mut self, now: Nanos, queued: &Queued, time: Nanos, load: &Load<'_>) {
        let (class, is_impatient) = (queued.class, queued.request.is_impatient());
        self.impatient -= usize::from(is_impatient);
        if let Some(slice) = self.slice.as_mut().filter(|slice| slice.owner == class) {
            slice.began.get_or_insert(now);
            slice.used += time;
            slice.is_hurried |= is_impatient;
        }
        if queued.request.action == Action::Commit {
            let own = self.open_commits.filter(|open| open.class == class);
            self.open_commits = Some(OpenCommits {
                class,
                count: own.map_or(0, |open| open.count) + 1,
                until: now + 2 * load.long_slice(),
            });
            self.any_commits_until = now + COMMIT_MEMORY;
            self.commits_until[class.index()] = self.any_commits_until;
        }
    }

    pub fn note_served(&mut self, now: Nanos, served: &Served<'_>) {
        let class = served.class;
        // A chosen request has been counted already. Other time of the owner has not.
        if let Some(slice) = self.slice.as_mut().filter(|slice| slice.owner == class)
            && !served.was_chosen()
            && !served.is_checkpoint()
        {
            slice.used += served.effort.time;
        }
        if served.action == Action::Commit
            && let Some(open) = self.open_commits.take_if(|open| open.class == class)
        {
            let count = open.count - 1;
            self.open_commits = (count > 0).then_some(OpenCommits { count, ..open });
        }
        for part in served.parts.iter().filter(|part| part.request.is_timed()) {
            (self.targets).observe(now, class, now.saturating_sub(part.arrived));
        }
    }
}
