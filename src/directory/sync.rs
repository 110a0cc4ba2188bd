//! Makes data and names durable below.
//!
//! A sync first writes the file's dirty data out in the caller's turns. The call below, which would
//! do all that at once, then has only the journal left to write, and is scheduled as a commit.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::fs::{OFlags, fdatasync, fsync, syncfs};
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::thread::CapabilitySet;

use super::calls::{Turn, Work};
use super::core::Core;
use super::credentials::with_capability;
use super::dirty::total;
use super::file::File;
use super::node::{Node, PAGE_BYTES};
use super::source::from_nix;
use super::threads::CallKind;
use super::write_back::WriteBack;
use crate::backend::{Error, Result, StorageError};
use crate::governor;
use crate::qos::{Action, Tag, Urgency};
use crate::throttle::Pass;

/// This much of one run is left for the commit itself to write, which saves a flush.
const MOST_IN_A_COMMIT_BYTES: u64 = 256 << 10;
/// Each further run costs a seek.
const MOST_RUNS_IN_A_COMMIT: usize = 4;
const MOST_FILES_AT_ONCE: usize = 256;

pub struct Syncs {
    pub core: Arc<Core>,
    pub write_back: Arc<WriteBack>,
}

impl Syncs {
    pub async fn file(&self, pass: &Pass, file: &File) -> Result<()> {
        let (node, descriptor, calls) = (file.node(), file.descriptor()?, &self.core.calls);
        let admitted = (calls.governor).admit(pass, node.id.0, governor::Work::Sync, || 0);
        let admitted = admitted.await.map_err(StorageError::from)?;
        let (dirty, _alone) = (calls.unless_killed(pass, self.write_back.take_file(node))).await?;
        let runs = || dirty.iter().flat_map(|taken| taken.runs.iter().cloned());
        let mut bytes = total(runs());
        if bytes > MOST_IN_A_COMMIT_BYTES || runs().count() > MOST_RUNS_IN_A_COMMIT {
            let writer = &self.write_back.writer;
            Box::pin(writer.write_out(pass.class, Urgency::Awaited, &dirty)).await;
            writer.flush(pass.class, Urgency::Awaited).await;
            bytes = 0;
        }
        let (offset, spares_times) = (runs().next().map_or(0, |it| it.start), pass.spares_times);
        let sync = move || match spares_times {
            true => fdatasync(&descriptor),
            false => fsync(&descriptor),
        };
        let synced = self.commit(pass, node, offset, bytes, sync).await;
        synced.and(file.report_losses())?;
        admitted.finish(0);
        Ok(())
    }

    pub async fn directory(&self, pass: &Pass, node: &Arc<Node>) -> Result<()> {
        let sync = self.on_opened(pass, node, |fd| fsync(fd));
        self.commit(pass, node, 0, 0, sync).await
    }

    pub async fn all(&self, pass: &Pass) -> Result<()> {
        let mut outcome = Ok(());
        let nodes = self.write_back.dirty_nodes();
        // The kernel has told a failure of these to the daemon, but tells `syncfs` too.
        for nodes in nodes.chunks(MOST_FILES_AT_ONCE) {
            let (mut wave, mut guards) = (Vec::new(), Vec::new());
            for node in nodes {
                let (dirty, alone) = self.write_back.take_file(node).await;
                wave.extend(dirty);
                guards.push(alone);
            }
            (self
                .write_back
                .writer
                .write_out(pass.class, Urgency::Awaited, &wave))
            .await;
        }
        for top in self.core.nodes.mounts() {
            let sync = self.on_opened(pass, &top, |fd| syncfs(fd));
            outcome = outcome.and(match self.commit(pass, &top, 0, 0, sync).await {
                // It has been unmounted, which has synced it.
                Err(Error::Os(errno)) if errno == Errno::STALE.raw_os_error() => Ok(()),
                synced => synced,
            });
        }
        outcome
    }

    /// Has the device take the file's dirty data now, in the turns of `pass`.
    pub async fn write_out(&self, pass: &Pass, node: &Node) {
        let (dirty, _alone) = self.write_back.take_file(node).await;
        (self
            .write_back
            .writer
            .write_out(pass.class, Urgency::Awaited, &dirty))
        .await;
    }

    /// Does what the file system below does at each `close`, and gives its error.
    pub async fn send_to_server(&self, pass: &Pass, file: &File) -> Result<()> {
        let (node, descriptor) = (file.node(), file.descriptor()?);
        // An exiting process has to wait for this too.
        let pass = &Pass {
            fate: None,
            ..pass.clone()
        };
        self.write_out(pass, node).await;
        let close =
            move || nix::unistd::close(fcntl_dupfd_cloexec(&descriptor, 0)?).map_err(from_nix);
        let closed = (self
            .core
            .calls
            .at_once(pass, node.call(CallKind::Sync), close))
        .await;
        closed.and(file.report_losses())
    }

    /// A caller may have changed a directory that it cannot read.
    fn on_opened(
        &self,
        pass: &Pass,
        directory: &Arc<Node>,
        sync: fn(BorrowedFd) -> rustix::io::Result<()>,
    ) -> impl Work<()> + use<> {
        let (below, directory) = (self.core.below(pass), directory.clone());
        move || {
            let pinned = below.reach(&directory)?;
            let open = || {
                below
                    .source
                    .reopen(&pinned, OFlags::RDONLY | OFlags::DIRECTORY)
            };
            sync(with_capability(CapabilitySet::DAC_READ_SEARCH, open)?.as_fd())
        }
    }

    /// `bytes` at `offset` are what `sync` has to write of the file's data.
    async fn commit(
        &self,
        pass: &Pass,
        node: &Node,
        offset: u64,
        bytes: u64,
        sync: impl Work<()>,
    ) -> Result<()> {
        let calls = &self.core.calls;
        let _open = (calls.unless_killed(pass, calls.dispatcher.commit(pass.class))).await?;
        let turn = Turn {
            tag: Tag::new(pass.class, Urgency::Immediate),
            action: Action::WriteThrough,
            address: node.address(offset),
        };
        let call = node.call(CallKind::Sync).moving(bytes.max(PAGE_BYTES));
        calls.in_turn(pass, call, turn, sync).await.map(drop)
    }
}
