//! Keeps the page cache from hiding what others change in the files of a foreign backend.
//!
//! Names and attributes expire in the kernel, but pages do not. The backend notices a change when it
//! looks at a file's attributes, and the pages are then dropped at one of three points:
//!
//! 1. An open has the kernel drop them.
//! 2. A file that stays open is looked at twice within the time that the mount promises.
//! 3. A lock is granted only after a look, since its holder counts on the last holder's changes.
//!
//! The kernel's own way, `FUSE_AUTO_INVAL_DATA`, would drop a file's pages after each write through
//! the mount too, and would miss a file that is only mapped.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use super::errno::Result;
use super::server::Server;
use crate::backend::{Backend, InodeId, LoadedInode, MAX_FILE_BYTES};
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos, Task};
use crate::throttle::Pass;

const SHORTEST_PERIOD: Nanos = 50 * MILLISECOND;

/// It runs for as long as the server, and only for a foreign backend.
pub fn start<B: Backend>(server: &Arc<Server<B>>) {
    if let Some(foreign) = server.backend.foreign() {
        let period = SHORTEST_PERIOD.max(foreign.recheck / 2);
        let rounds = look_at_open_files(Arc::downgrade(server), period);
        server.runtime().spawn(rounds).detach();
    }
}

/// Each class pays for the files that it has used last, and has one round under way at most.
async fn look_at_open_files<B: Backend>(server: Weak<Server<B>>, period: Nanos) {
    let mut rounds = HashMap::<ClassId, Task<()>>::new();
    while let Some(server) = server.upgrade().filter(|it| !it.is_closing()) {
        rounds.retain(|_, round| !round.is_finished());
        let mut by_class = HashMap::<_, BTreeMap<InodeId, _>>::new();
        for (class, inode) in server.files.all() {
            by_class.entry(class).or_default().insert(inode.id(), inode);
        }
        for (class, inodes) in by_class {
            let (shared, inodes): (_, Vec<_>) = (server.clone(), inodes.into_values().collect());
            // A call that uses such a file gets the error for itself.
            let round = async move { _ = catch_up(&shared, &Pass::of(class), &inodes).await };
            let start = || server.runtime().spawn(round);
            rounds.entry(class).or_insert_with(start);
        }
        let runtime = server.runtime().clone();
        drop(server);
        runtime.sleep(period).await;
    }
}

/// Afterwards the kernel has nothing of these files that is older than this call.
pub async fn catch_up<B: Backend>(
    server: &Server<B>,
    pass: &Pass,
    inodes: &[B::Inode],
) -> Result<()> {
    let refreshed = server.backend.refresh(pass, inodes).await;
    for inode in inodes {
        if let Some(change) = inode.outside_change() {
            let cache = server.page_cache.clone();
            // Never nothing, since this drops the attributes too.
            let bytes = 0..change.cached_bytes.clamp(1, MAX_FILE_BYTES);
            cache.drop_pages(pass.class, inode.id(), bytes).await?;
            inode.note_caught_up(change);
        }
    }
    Ok(refreshed?)
}
