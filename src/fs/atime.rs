//! When reading updates the access time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::inodes::{Inode, kind_of};
use crate::backend::{Atime, Kind};
use crate::store::{Intent, Store};
use crate::throttle::Pass;

const DAY_SECONDS: i64 = 24 * 60 * 60;

#[derive(Clone)]
pub struct AccessTimes {
    store: Store,
    /// For files, and for directories. A remount can change them at any time.
    rules: Arc<[AtomicU8; 2]>,
}

impl AccessTimes {
    pub fn new(store: Store, rule: Atime) -> Self {
        let rules = Arc::new([rule as u8; 2].map(AtomicU8::new));
        Self { store, rules }
    }

    pub fn set_rules(&self, files: Atime, directories: Atime) {
        self.rules[0].store(files as u8, Relaxed);
        self.rules[1].store(directories as u8, Relaxed);
    }

    fn rule_for(&self, kind: Kind) -> Atime {
        let rule = &self.rules[usize::from(kind == Kind::Directory)];
        [Atime::Relative, Atime::Never, Atime::Always][usize::from(rule.load(Relaxed))]
    }

    pub async fn note_access(&self, pass: &Pass, inode: &Inode) {
        let old = inode.status().attributes;
        let rule = self.rule_for(kind_of(old.mode));
        let is_frozen = self.store.is_read_only() || inode.is_in_snapshot();
        if rule == Atime::Never || pass.spares_atime || is_frozen {
            return;
        }
        let now = self.store.now();
        let is_due = rule == Atime::Always
            || old.accessed <= old.modified.max(old.changed)
            || now.seconds.saturating_sub(old.accessed.seconds) >= DAY_SECONDS;
        if is_due && old.accessed != now {
            let update = Box::pin(async {
                let mut transaction = self.store.begin(pass, Intent::Keep).await?;
                transaction.update(inode, move |attributes| attributes.accessed = now);
                transaction.commit().await
            });
            // The read has succeeded, also on a volume that takes no more changes.
            drop(update.await);
        }
    }
}
