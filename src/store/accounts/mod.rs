//! Counts the space and the files of each class, and holds it to `limit_space` and `limit_files`.
//!
//! A file counts against its *owner*: the class that created it, whoever writes to it. Like a grant,
//! a [`Charge`] is taken when a change is accepted. What is stored is counted apart from that, in the
//! very commit that changes it, so it is exact after any crash.

mod ledger;
mod report;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use event_listener::Event;
use parking_lot::Mutex;

use self::ledger::Ledger;
use super::budget::Budget;
use super::core::Core;
use super::env::Env;
use super::error::{Error, Result};
use super::layout::key::{self, USAGE, VOLUME};
use super::layout::object::ClassKey;
use super::layout::record::Record;
pub use super::layout::usage::{Names, Usage};
use super::layout::version::Format;
use super::snapshots::Catalog;
use crate::backend::Statfs;
use crate::config::{ClassId, Role};
use crate::stats::UsageReport;

pub struct Accounts {
    env: Arc<Env>,
    catalog: Arc<Catalog>,
    ledger: Mutex<Ledger>,
    /// That of the ledger, so that a volume without reserves need not lock it to ask.
    slack_blocks: AtomicU64,
    /// Told when a class has come to take less.
    relieved: Event,
}

/// Usage that goes back on drop, unless it has been handed over.
pub struct Charge<'a> {
    accounts: &'a Accounts,
    pub owner: ClassKey,
    usage: Usage,
}

impl Accounts {
    /// Call it before any change is made.
    pub async fn load(core: &Core, budget: &Budget, catalog: &Arc<Catalog>) -> Arc<Self> {
        let accounts = Arc::new(Self {
            env: core.env.clone(),
            catalog: catalog.clone(),
            ledger: Mutex::default(),
            slack_blocks: AtomicU64::new(0),
            relieved: Event::new(),
        });
        let mut records = stored_usage(core).await.unwrap_or_else(|error| {
            log::error!("the classes' use of space is unknown, so run `qosfs fsck`: {error}");
            Vec::new()
        });
        // An upgrade thus needs no scan: what no class has is nobody's.
        let all = Usage::of(
            budget.ceiling.granted.blocks(),
            core.journal.index.view().totals.objects,
        );
        let (held, owned) = (Usage::of(catalog.clock().held_blocks, 0), records.iter());
        let data_of =
            |usage: &Usage| Usage::of(usage.blocks.saturating_sub(usage.item_blocks), usage.files);
        let unowned = owned.fold(all - held, |rest, (_, _, usage)| rest - data_of(usage));
        records.push((ClassKey::NOBODY, Names::default(), unowned));
        accounts.with_ledger(|ledger| {
            for (key, names, usage) in records {
                ledger.open(key, || names).stored = usage;
                ledger.change(key, |_| usage);
            }
        });
        let weak = Arc::downgrade(&accounts);
        (core.env.governor).after_each_change(move || weak.upgrade().iter().for_each(Self::adopt));
        accounts.adopt();
        accounts
    }

    /// The names of the class that owns what a call in `class` creates.
    pub fn names_of(&self, class: ClassId) -> Names {
        let (governor, config) = (&self.env.governor, self.env.governor.config());
        let own = config.classes.get(class.index());
        let own = own.unwrap_or(config.class(ClassId::DEFAULT));
        let (Role::Slot, Some(parent)) = (&own.role, own.parent) else {
            return Names::of(&config, own);
        };
        let above = config.class(parent);
        match governor.member_in(parent, class) {
            Some((member, account)) => Names {
                name: member.class_name(&above.name, None),
                label: account
                    .map_or_else(String::new, |it| member.class_name(&above.name, Some(&it))),
            },
            None => Names::of(&config, above),
        }
    }

    /// `None` if that would go beyond a limit.
    pub fn try_charge(&self, owner: ClassKey, blocks: u64) -> Option<Charge<'_>> {
        let usage = Usage::of(blocks, 0);
        let charged = || self.with_ledger(|ledger| charge(ledger, owner, usage));
        (blocks == 0 || charged() == Verdict::Charged).then(|| Charge {
            accounts: self,
            owner,
            usage,
        })
    }

    /// Waits only for the deletes of files that count against a limit that is in the way. It writes
    /// nothing out. `names` are needed for an owner that may have no files yet.
    pub async fn charge(&self, owner: ClassKey, names: &Names, usage: Usage) -> Result<Charge<'_>> {
        let mut verdict = Verdict::Refused;
        let attempt = || {
            verdict = self.with_ledger(|ledger| {
                let known = &mut ledger.open(owner, || names.clone()).names;
                // An account may have been renamed, or have been out of reach.
                if !names.label.is_empty() || known.name.is_empty() {
                    known.clone_from(names);
                }
                charge(ledger, owner, usage)
            });
            verdict != Verdict::MayFitLater
        };
        self.env.health.wait_until(&self.relieved, attempt).await?;
        match verdict {
            Verdict::Charged => Ok(Charge {
                accounts: self,
                owner,
                usage,
            }),
            _ => Err(Error::OverQuota),
        }
    }

    /// For so many files that a call in `class` is about to create.
    pub async fn charge_files(&self, class: ClassId, files: u64) -> Result<Charge<'_>> {
        let (owner, names) = match self.env.format {
            Format::One => (ClassKey::NOBODY, Names::default()),
            Format::Two => {
                let names = self.names_of(class);
                (names.key(), names)
            }
        };
        self.charge(owner, &names, Usage::of(0, files)).await
    }

    /// Counts `usage` whatever the limits are. `names` are needed as for a charge.
    pub fn add(&self, owner: ClassKey, names: impl FnOnce() -> Names, usage: Usage) {
        self.with_ledger(|ledger| {
            ledger.open(owner, names);
            ledger.change(owner, |own| own + usage);
        });
    }

    pub fn give_back(&self, owner: ClassKey, usage: Usage) {
        if usage != Usage::default() {
            self.with_ledger(|ledger| ledger.change(owner, |own| own - usage));
            self.relieved.notify(usize::MAX);
        }
    }

    /// Adds to `record` what follows from a change in what `owner` has stored. Call it within the
    /// commit.
    pub fn book(&self, record: &mut Record, owner: ClassKey, before: Usage, after: Usage) {
        if before == after {
            return;
        }
        let mut ledger = self.ledger.lock();
        let account = ledger.open(owner, Names::default);
        account.stored = account.stored + after - before;
        let is_empty = account.stored == Usage::default();
        // A rollback may bring the class's files back, and then needs its name.
        match is_empty && self.catalog.newest().is_none() {
            _ if owner == ClassKey::NOBODY => {}
            true => record.delete(&Usage::key(owner)),
            false => record.put(&Usage::key(owner), &account.stored.encode(&account.names)),
        }
        if is_empty {
            // This ends the account, unless something else keeps it.
            ledger.change(owner, |own| own);
            self.slack_blocks.store(ledger.slack_blocks, Relaxed);
        }
    }

    /// The free blocks that are reserved for others than `owner`. If the reserves come to more than
    /// there is, `covered` blocks, which would count against the owner's own, still come first.
    pub fn kept_from(&self, owner: impl FnOnce() -> ClassKey, covered: Option<u64>) -> u64 {
        if self.slack_blocks.load(Relaxed) == 0 {
            return 0;
        }
        let owner = owner();
        let ledger = self.ledger.lock();
        match ledger.slack_for(owner) {
            own if covered.is_some_and(|blocks| blocks.max(1) <= own) => 0,
            own => ledger.slack_blocks.saturating_sub(own),
        }
    }

    /// The class whose limits and reserves a new file of a call in `class` would have.
    pub fn owner_for(&self, class: ClassId) -> ClassKey {
        let (own, config) = (self.names_of(class).key(), self.env.governor.config());
        let has_account = self.ledger.lock().get(own).is_some();
        match has_account {
            true => own,
            false => self.names_of(config.family(class)).key(),
        }
    }

    /// Whether `name` is the class's, as the stats or a class file would have it.
    pub fn is_called(&self, owner: ClassKey, name: &str) -> bool {
        let ledger = self.ledger.lock();
        let is_label = |account| report::label(owner, account) == name;
        owner == ClassKey::named(name) || ledger.get(owner).is_some_and(is_label)
    }

    /// `volume` as the files of `owner` can use it.
    pub fn narrow(&self, owner: ClassKey, volume: Statfs) -> Statfs {
        report::narrow(&self.ledger.lock(), owner, volume)
    }

    pub fn report(&self) -> UsageReport {
        report::report(&self.ledger.lock())
    }

    fn adopt(self: &Arc<Self>) {
        self.with_ledger(|ledger| ledger.configure(&self.env.governor.config()));
        self.relieved.notify(usize::MAX);
    }

    fn with_ledger<T>(&self, work: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = self.ledger.lock();
        let result = work(&mut ledger);
        self.slack_blocks.store(ledger.slack_blocks, Relaxed);
        result
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Charged,
    MayFitLater,
    Refused,
}

fn charge(ledger: &mut Ledger, owner: ClassKey, usage: Usage) -> Verdict {
    let fewest_deletes = ledger
        .obstacles(owner, usage)
        .map(|used| used.dying_files)
        .min();
    let (verdict, added) = match fewest_deletes {
        None => (Verdict::Charged, usage),
        Some(0) => (Verdict::Refused, Usage::default()),
        Some(_) => (Verdict::MayFitLater, Usage::default()),
    };
    // Also after a refusal, which ends an account that was opened for nothing.
    ledger.change(owner, |own| own + added);
    verdict
}

async fn stored_usage(core: &Core) -> Result<Vec<(ClassKey, Names, Usage)>> {
    if core.env.format == Format::One {
        return Ok(Vec::new());
    }
    let (index, keys) = (&core.journal.index, key::table_from(VOLUME, USAGE, &[]));
    let items = index.scan(ClassId::MAINTENANCE, &keys, usize::MAX).await?;
    (items.iter().map(|(key, value)| Usage::decode(key, value))).collect()
}

impl Charge<'_> {
    /// From here on, whoever takes `usage` from the owner's files gives it back.
    pub fn hand_over(&mut self, usage: Usage) {
        self.usage = self.usage - usage;
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.accounts.give_back(self.owner, self.usage);
    }
}
