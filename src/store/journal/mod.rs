//! The journal: the volume's items, and the way by which a change to them reaches the devices.
//!
//! A commit needs no I/O. It applies its record to the open epoch of the [`Index`], where look-ups
//! find it at once, and appends the record to the [`Log`], which makes it durable. Later, one of the
//! [`Checkpoints`] puts the whole epoch into the trees. This file decides when a commit may go
//! ahead, and when the log and checkpoints are written without anybody asking.

mod checkpoint;
mod epoch;
mod index;
mod log;
pub mod replay;
mod tail;

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use event_listener::Event;

pub use self::checkpoint::{CheckpointWriter, Checkpoints, SuperblockLock};
pub use self::index::{Index, in_turn};
pub use self::log::Log;
pub use self::tail::Tail;
use super::env::Env;
use super::error::Result;
use super::layout::BLOCK;
use super::layout::record::{self, Record};
use super::space::Space;
use crate::config::{ClassId, Config};
use crate::runtime::{Nanos, SECOND};
use crate::throttle::Pass;

/// How long a record stays in memory if nobody syncs it.
const LOG_DELAY: Nanos = SECOND;
/// Brings freed space back, and heals nodes, on a quiet volume.
const CHECKPOINT_DELAY: Nanos = 30 * SECOND;
const FULL_EPOCH_BYTES: u64 = 12 << 20;
/// Less freed space than this is not worth a checkpoint of its own.
const LEAST_WITHHELD_BLOCKS: u64 = (32 << 20) / BLOCK;
/// More than the log takes of a sync's data, or of one step of a long change.
const LARGE_RECORD_BYTES: usize = 512 << 10;

pub struct Journal {
    env: Arc<Env>,
    space: Arc<Space>,
    pub index: Arc<Index>,
    pub log: Arc<Log>,
    pub checkpoints: Arc<Checkpoints>,
    /// Starts the delays before the log is written and a checkpoint is taken.
    changed: Arc<Event>,
    /// These cut the delays short. They are apart from `changed` so that most commits wake nobody.
    log_due: Event,
    checkpoint_due: Event,
}

/// Who a commit is made for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Refused once the volume is closing or turning read-only.
    Caller,
    /// Write-back, deletes and the like, which have to finish before the volume can close.
    Store,
}

/// The right to add one record. No other commit runs while this lives.
pub struct Appender<'a> {
    index: &'a Index,
    tail: &'a mut Tail,
    class: ClassId,
    most_bytes: usize,
}

impl Appender<'_> {
    /// The data that `record` points to has to be durable, or in the record.
    pub fn append(self, record: Record) {
        debug_assert!(record.len() <= self.most_bytes, "the log may lack room");
        // By way of the bytes, so that this is the very change that a replay would make.
        let bytes = record.into_bytes();
        let changes =
            record::decode(bytes.clone()).expect("a record that was just encoded decodes");
        if !changes.is_empty() {
            self.index.apply(self.class, changes, bytes.len());
            self.tail.append(self.class, bytes);
        }
    }
}

impl Journal {
    /// The trees tell `changed` when they come to need a checkpoint.
    pub fn new(
        env: Arc<Env>,
        space: Arc<Space>,
        index: Arc<Index>,
        log: Arc<Log>,
        checkpoints: Checkpoints,
        changed: Arc<Event>,
    ) -> Self {
        Self {
            env,
            space,
            index,
            log,
            checkpoints: Arc::new(checkpoints),
            changed,
            log_due: Event::new(),
            checkpoint_due: Event::new(),
        }
    }

    /// Waits until the log and the open epoch have room for a record of up to `record_bytes`, and
    /// then has `apply` make it. Safe to drop, since it does not wait once `apply` has run.
    pub async fn commit(
        &self,
        class: ClassId,
        origin: Origin,
        record_bytes: usize,
        apply: impl FnOnce(Appender<'_>),
    ) -> Result<()> {
        let health = &self.env.health;
        health.writable()?;
        let (mut waiting, mut verdict) = (Some(apply), Ok(()));
        let attempt = || {
            let mut tail = self.log.tail();
            if origin == Origin::Caller {
                verdict = health.accepting();
            }
            if verdict.is_err() {
                return true;
            }
            if let Some(apply) = waiting.take_if(|_| self.can_take(&tail, class, record_bytes)) {
                apply(Appender {
                    index: &self.index,
                    tail: &mut tail,
                    class,
                    most_bytes: record_bytes,
                });
            }
            self.notice(&tail);
            waiting.is_none()
        };
        health
            .wait_until(&self.checkpoints.progress, attempt)
            .await?;
        verdict
    }

    /// Waits while the log or the open epoch is full. It goes before commits that cannot be given
    /// up, so that a killed caller need not wait in those.
    pub async fn wait_until_ready(&self, pass: &Pass) -> Result<()> {
        let is_ready = || {
            let tail = self.log.tail();
            let is_ready = self.can_take(&tail, pass.class, LARGE_RECORD_BYTES);
            if !is_ready {
                self.notice(&tail);
            }
            is_ready
        };
        let ready = (self.env.health).wait_until(&self.checkpoints.progress, is_ready);
        self.env.unless_killed(pass, pin!(ready)).await?
    }

    /// Makes every commit so far durable, in the turn of the pass's class.
    pub async fn sync(&self, pass: &Pass) -> Result<()> {
        if self.env.health.is_read_only() && self.env.health.failure().is_none() {
            return Ok(());
        }
        self.env.health.writable()?;
        let device = {
            let tail = self.log.tail();
            (!tail.is_durable(tail.appended_records)).then_some(tail.ring.device)
        };
        let Some(device) = device else { return Ok(()) };
        // The write itself goes at once, as others may join it; the class waits its turn before.
        let class = pass.class;
        let commit = match self.env.pool.disk(device) {
            Ok(disk) => Some((self.env.unless_killed(pass, disk.dispatcher.commit(class))).await?),
            // The log has just moved off that device.
            Err(_) => None,
        };
        let log = self.log.clone();
        let mut write = Box::pin(async move {
            let _open = commit;
            log.sync(class).await
        });
        let written = self.env.unless_killed(pass, &mut write).await;
        if written.is_err() {
            // It goes on without the caller, or a flush that fails would go unnoticed.
            self.env.runtime.spawn(write).detach();
        }
        written?
    }

    /// From here on, only the store's own commits go ahead.
    pub fn refuse_new_changes(&self) {
        // Between two commits, so that each is either refused or in the next checkpoint.
        let _tail = self.log.tail();
        self.env.health.begin_draining();
    }

    /// Runs until the volume takes no more changes.
    pub async fn write_log_unasked(&self) -> Result<()> {
        let mut seen_records = 0;
        loop {
            self.env
                .health
                .wait_until(&self.changed, || {
                    self.log.tail().appended_records > seen_records
                })
                .await?;
            self.delay(LOG_DELAY, &self.log_due, || {
                self.log.tail().has_full_batch()
            })
            .await?;
            let (class, is_full) = {
                let tail = self.log.tail();
                seen_records = tail.appended_records;
                (tail.last_class, tail.has_full_batch())
            };
            // The write that comes with time falls on a class by chance. To one of a hundred
            // automatic children, its seeks would be the share of many seconds.
            let family = self.env.governor.throttle().family(class);
            self.log.sync(if is_full { class } else { family }).await?;
        }
    }

    /// Runs until the volume takes no more changes.
    pub async fn checkpoint_unasked(&self) -> Result<()> {
        loop {
            self.env
                .health
                .wait_until(&self.changed, || self.checkpoints.has_changes())
                .await?;
            self.delay(CHECKPOINT_DELAY, &self.checkpoint_due, || {
                self.is_checkpoint_due(&self.log.tail())
            })
            .await?;
            self.checkpoints.take().await?;
        }
    }

    /// Whether a commit may go ahead.
    pub fn can_take(&self, tail: &Tail, class: ClassId, record_bytes: usize) -> bool {
        let (view, full) = (self.index.view(), full_epoch_bytes(tail));
        let all_bytes = view.open.memory_bytes;
        let held_bytes = || {
            held_bytes(
                &view.open.memory_by_class,
                class,
                &self.env.governor.config(),
            )
        };
        // No class holds more than all, so most commits need not look at the others.
        (may_add_to_epoch(all_bytes, all_bytes, full)
            || may_add_to_epoch(held_bytes(), all_bytes, full))
            && tail.has_room(record_bytes)
    }

    /// Wakes the background tasks that have work.
    fn notice(&self, tail: &Tail) {
        self.changed.notify(usize::MAX);
        if tail.has_full_batch() {
            self.log_due.notify(1);
        }
        if self.is_checkpoint_due(tail) {
            self.checkpoint_due.notify(1);
        }
    }

    fn is_checkpoint_due(&self, tail: &Tail) -> bool {
        self.index.view().open.memory_bytes >= full_epoch_bytes(tail)
            || tail.used_blocks() >= tail.ring.blocks / 3
            || self.withholds_much_space()
    }

    /// Freed blocks come back at a checkpoint. Without them, new files on a well-filled volume
    /// would use up the long runs and then be scattered over the short ones.
    fn withholds_much_space(&self) -> bool {
        let freed_blocks = self.index.view().open.released.blocks();
        freed_blocks >= LEAST_WITHHELD_BLOCKS && {
            let blocks = self.space.blocks();
            blocks.free < blocks.total / 2 && freed_blocks >= blocks.free / 8
        }
    }

    async fn delay(&self, span: Nanos, event: &Event, is_due: impl FnMut() -> bool) -> Result<()> {
        let due = self.env.health.wait_until(event, is_due);
        self.env
            .runtime
            .until(self.env.runtime.now() + span, due)
            .await
            .unwrap_or(Ok(()))
    }
}

fn full_epoch_bytes(tail: &Tail) -> u64 {
    FULL_EPOCH_BYTES.min(tail.ring.blocks * BLOCK / 4)
}

/// What counts against `class` of an epoch. For an automatic child that includes half of what its
/// siblings hold: many together then leave other classes room, and one alone does not stop the rest.
fn held_bytes(by_class: &BTreeMap<ClassId, u64>, class: ClassId, config: &Config) -> u64 {
    let family = by_class
        .iter()
        .filter(|(id, _)| config.family(**id) == config.family(class));
    family
        .map(|(id, bytes)| if *id == class { *bytes } else { bytes / 2 })
        .sum()
}

/// While a checkpoint is behind, a class may hold no more of the epoch than is still free. So the
/// one that fills it stops first, and leaves the others room.
fn may_add_to_epoch(own_bytes: u64, all_bytes: u64, full_bytes: u64) -> bool {
    own_bytes < (full_bytes * 5 / 2).saturating_sub(all_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_children_that_fill_the_epoch_leave_a_third_to_other_classes() {
        let config = Config::parse("class.people.each.by = 'user'").unwrap();
        let config = config.succeeding(&Config::default(), |_, _| None);
        let (mut by_class, mut all) = (BTreeMap::new(), 0);
        for child in (3..103).map(ClassId).cycle().take(2000) {
            if may_add_to_epoch(held_bytes(&by_class, child, &config), all, 8000) {
                *by_class.entry(child).or_default() += 20;
                all += 20;
            }
        }
        assert!((13_000..13_500).contains(&all), "{all} of 20,000");
    }

    #[test]
    fn each_class_that_fills_the_epoch_leaves_half_of_the_room_to_the_next() {
        let mut all = 0;
        let taken = [(); 4].map(|()| {
            let own = (0..).find(|own| !may_add_to_epoch(*own, all + own, 800));
            all += own.unwrap();
            own.unwrap()
        });
        assert_eq!(taken, [1000, 500, 250, 125]);
    }
}
