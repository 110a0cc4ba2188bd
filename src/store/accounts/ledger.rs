//! The arithmetic of limits and reserves in a tree of classes. No lock or I/O happens here.
//!
//! A class *claims* what its own files take and what its children claim, but no less than its
//! reserve. The part of the reserve that this leaves unused is its *slack*. A file may use the slack of
//! its own class and of those above it, and all other slack is kept from it.

use std::collections::HashMap;

use foldhash::fast::RandomState;

use crate::config::{Class, Config, Role, SpaceKeys, Target};
use crate::store::layout::BLOCK;
use crate::store::layout::object::ClassKey;
use crate::store::layout::usage::{Names, Usage};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Standing {
    /// The class file does not have it, so it has no limits, and counts towards no other class.
    #[default]
    Gone,
    Declared,
    /// An automatic child without keys of its own. It has an account only while it has files.
    Automatic,
}

#[derive(Clone, Default)]
pub struct Account {
    pub names: Names,
    pub standing: Standing,
    pub parent: Option<ClassKey>,
    pub keys: SpaceKeys,
    /// Those of `each`. The class's own files have those limits too.
    each: Option<SpaceKeys>,
    /// Of its own files, as committed.
    pub stored: Usage,
    /// Of its own files, with dirty data and with what is about to be written.
    pub own: Usage,
    /// As `own`, with the classes below it.
    pub total: Usage,
    /// Its own blocks, and the claims of its children.
    claimed_blocks: u64,
}

#[derive(Default)]
pub struct Ledger {
    accounts: HashMap<ClassKey, Account, RandomState>,
    pub slack_blocks: u64,
}

/// The blocks and the files that are left under the limits.
pub fn left_under(keys: SpaceKeys, used: Usage) -> (Option<u64>, Option<u64>) {
    (
        (keys.limit_bytes).map(|bytes| (bytes / BLOCK).saturating_sub(used.blocks)),
        (keys.limit_files).map(|files| files.saturating_sub(used.files)),
    )
}

impl Names {
    /// Not for a slot, whose member only the governor knows.
    pub fn of(config: &Config, class: &Class) -> Self {
        match (&class.role, class.parent) {
            (Role::Named(Some(member)), Some(parent)) => Self {
                name: member.class_name(&config.class(parent).name, None),
                label: class.name.clone(),
            },
            _ => Self {
                name: class.name.clone(),
                label: String::new(),
            },
        }
    }
}

impl From<&Target> for Names {
    fn from(Target { name, member }: &Target) -> Self {
        let child = member.as_ref().zip(name.rsplit_once('/'));
        let (name, label) = match child {
            Some((member, (parent, _))) => (member.class_name(parent, None), name.clone()),
            None => (name.clone(), String::new()),
        };
        Self { name, label }
    }
}

impl Account {
    fn reserve_blocks(&self) -> u64 {
        self.keys.reserve_bytes.unwrap_or(0).div_ceil(BLOCK)
    }

    fn claim(&self) -> u64 {
        self.claimed_blocks.max(self.reserve_blocks())
    }

    pub fn slack(&self) -> u64 {
        self.claim() - self.claimed_blocks
    }
}

impl Ledger {
    /// Takes the tree and the keys of `config`, and keeps what each class has.
    pub fn configure(&mut self, config: &Config) {
        let before = std::mem::take(self);
        let mut declared: Vec<_> = (config.classes_by_id())
            .filter(|(_, class)| class.is_declared())
            .collect();
        declared.sort_by_cached_key(|(id, _)| config.lineage(*id).count());
        for (_, class) in declared {
            let names = Names::of(config, class);
            let parent = (class.parent).map(|id| Names::of(config, config.class(id)).key());
            let account = Account {
                standing: Standing::Declared,
                parent,
                keys: class.space,
                each: class.each.as_ref().map(|each| each.keys.space),
                names,
                ..Account::default()
            };
            self.attach(account.names.key(), account);
        }
        for (key, old) in before.accounts {
            if old.own + old.stored != Usage::default() {
                self.open(key, || old.names).stored = old.stored;
                self.change(key, |_| old.own);
            }
        }
    }

    pub fn get(&self, key: ClassKey) -> Option<&Account> {
        self.accounts.get(&key)
    }

    pub fn accounts(&self) -> impl Iterator<Item = (&ClassKey, &Account)> {
        self.accounts.iter()
    }

    /// Unless the class is declared, its account ends at the next change that leaves it empty.
    pub fn open(&mut self, key: ClassKey, names: impl FnOnce() -> Names) -> &mut Account {
        if !self.accounts.contains_key(&key) {
            let mut account = Account {
                names: names(),
                ..Account::default()
            };
            let above = account.names.name.rsplit_once('/');
            if let Some(parent) = above.map(|(parent, _)| ClassKey::named(parent))
                && let Some(keys) = self.get(parent).and_then(|parent| parent.each)
            {
                (account.standing, account.parent) = (Standing::Automatic, Some(parent));
                account.keys = keys;
            }
            self.attach(key, account);
        }
        self.accounts.get_mut(&key).expect("it has an account now")
    }

    /// Changes what the class's own files take, whatever the limits are.
    pub fn change(&mut self, key: ClassKey, change: impl FnOnce(Usage) -> Usage) {
        let account = self.open(key, Names::default);
        let (before, after) = (account.own, change(account.own));
        account.own = after;
        let ends =
            account.standing != Standing::Declared && after + account.stored == Usage::default();
        self.pass_up(Some(key), [before, after], [before.blocks, after.blocks]);
        if ends && let Some(ended) = self.accounts.remove(&key) {
            self.slack_blocks = self.slack_blocks.saturating_sub(ended.slack());
            self.pass_up(ended.parent, Default::default(), [ended.claim(), 0]);
        }
    }

    /// Each limit on the class's files, with what counts against it.
    pub fn limits(&self, key: ClassKey) -> impl Iterator<Item = (SpaceKeys, Usage)> {
        let own = self.get(key).and_then(|it| Some((it.each?, it.own)));
        own.into_iter()
            .chain(self.lineage(key).map(|it| (it.keys, it.total)))
    }

    /// What counts against the limits that `more` would go beyond. One that it does not add to is no
    /// obstacle.
    pub fn obstacles(&self, key: ClassKey, more: Usage) -> impl Iterator<Item = Usage> {
        let limits = self.limits(key);
        limits.filter_map(move |(keys, used)| {
            let (blocks, files) = left_under(keys, used);
            let overflows = |left: Option<u64>, more| left.is_some_and(|left| more > left);
            (overflows(blocks, more.blocks) || overflows(files, more.files)).then_some(used)
        })
    }

    /// The slack that the class's files may use.
    pub fn slack_for(&self, key: ClassKey) -> u64 {
        self.lineage(key)
            .map(Account::slack)
            .fold(0, u64::saturating_add)
    }

    fn lineage(&self, key: ClassKey) -> impl Iterator<Item = &Account> {
        std::iter::successors(self.get(key), |account| self.get(account.parent?))
    }

    /// For an account that has nothing yet, and whose parent has one.
    fn attach(&mut self, key: ClassKey, account: Account) {
        // Two spellings of one child are one class, and a second account would form no tree.
        if !self.accounts.contains_key(&key) {
            self.slack_blocks = self.slack_blocks.saturating_add(account.slack());
            self.pass_up(account.parent, Default::default(), [0, account.claim()]);
            self.accounts.insert(key, account);
        }
    }

    /// Takes a change of usage and of a claim, each as before and after, from `next` to the top.
    fn pass_up(&mut self, mut next: Option<ClassKey>, usage: [Usage; 2], mut claim: [u64; 2]) {
        while let Some(account) = next.and_then(|key| self.accounts.get_mut(&key)) {
            let (claim_before, slack_before) = (account.claim(), account.slack());
            account.total = account.total - usage[0] + usage[1];
            account.claimed_blocks =
                (account.claimed_blocks.saturating_sub(claim[0])).saturating_add(claim[1]);
            self.slack_blocks =
                (self.slack_blocks.saturating_sub(slack_before)).saturating_add(account.slack());
            (next, claim) = (account.parent, [claim_before, account.claim()]);
        }
    }
}
