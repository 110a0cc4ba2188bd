//! When reading updates the access time.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::{FileSystem, Inode, Kind};
use crate::store::Intent;
use crate::throttle::Pass;

const DAY_SECONDS: i64 = 24 * 60 * 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    /// After the inode has changed, and otherwise once a day.
    #[default]
    Relative,
    Never,
    Always,
}

/// A remount can change them at any time.
pub(super) struct AtimeRules {
    files: AtomicU8,
    directories: AtomicU8,
}

impl AtimeRules {
    pub fn new(atime: Atime) -> Self {
        let [files, directories] = [atime as u8; 2].map(AtomicU8::new);
        Self { files, directories }
    }

    fn of(&self, kind: Kind) -> Atime {
        let rule = match kind {
            Kind::Directory => &self.directories,
            _ => &self.files,
        };
        [Atime::Relative, Atime::Never, Atime::Always][usize::from(rule.load(Relaxed))]
    }
}

impl FileSystem {
    pub fn set_atime(&self, files: Atime, directories: Atime) {
        self.atime.files.store(files as u8, Relaxed);
        self.atime.directories.store(directories as u8, Relaxed);
    }

    pub fn atime_of(&self, kind: Kind) -> Atime {
        self.atime.of(kind)
    }

    pub(super) async fn note_access(&self, pass: &Pass, inode: &Inode) {
        let old = inode.status().attributes;
        let rule = self
            .atime
            .of(Kind::from_mode(old.mode).unwrap_or(Kind::File));
        if rule == Atime::Never || pass.spares_atime || self.store.is_read_only() {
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
