//! Writes dirty data out of the page cache below, as requests of one class.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use nix::errno::Errno;

use super::calls::{Calls, Turn};
use super::descriptor::Descriptor;
use super::dirty::{MOST_RUNS, Taken, Target, total};
use super::flusher::Flusher;
use super::source::from_nix;
use super::threads::CallKind;
use crate::config::ClassId;
use crate::qos::{Action, MAX_TRANSFER_BYTES, Tag, Urgency};
use crate::throttle::Pass;

/// Files with one run of at most this size share a request. Those that are made together tend to
/// lie together, and the kernel merges their writes.
const SMALL_FILE_BYTES: u64 = 128 << 10;
const MOST_FILES_IN_A_REQUEST: usize = 32;

type Request = Vec<(Target, Range<u64>)>;

#[derive(Clone)]
pub struct Writer {
    pub calls: Arc<Calls>,
    pub flusher: Flusher,
}

impl Writer {
    /// Returns when the device has taken all of it. A failure is noted at the file's node.
    pub async fn write_out(&self, class: ClassId, urgency: Urgency, wave: &[Taken]) {
        let mut requests = requests_for(wave).into_iter().peekable();
        while requests.peek().is_some() {
            let (under_way, all_ended) = oneshot::async_channel::<()>();
            let under_way = Arc::new(under_way);
            for request in requests.by_ref().take(MOST_RUNS) {
                let (writer, under_way) = (self.clone(), under_way.clone());
                self.calls.governor.runtime().run_here(async move {
                    writer.send(Tag::new(class, urgency), request).await;
                    drop(under_way);
                });
            }
            drop(under_way);
            _ = all_ended.await;
        }
    }

    /// Has the device store what it has taken, which is how the scheduler learns what that costs.
    pub async fn flush(&self, class: ClassId, urgency: Urgency) {
        // It fails only once the mount has ended.
        drop(
            self.calls
                .dispatcher
                .barrier(Tag::new(class, urgency), Vec::new())
                .await,
        );
    }

    async fn send(&self, tag: Tag, request: Request) {
        let (first, run) = &request[0];
        let turn = Turn {
            tag: Tag {
                stream: Some(first.stream),
                ..tag
            },
            action: Action::Write,
            address: first.node.address(run.start),
        };
        let bytes = total(request.iter().map(|(_, run)| run.clone()));
        let (call, writer) = (first.node.call(CallKind::Background), self.clone());
        let mut request = Some(request);
        let write = move || {
            writer.write(&request.take().unwrap_or_default());
            Ok(())
        };
        let pass = Pass::of(tag.class);
        drop(
            self.calls
                .in_turn(&pass, call.moving(bytes), turn, write)
                .await,
        );
    }

    fn write(&self, request: &Request) {
        const START: u32 = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
        for step in [START, libc::SYNC_FILE_RANGE_WAIT_AFTER] {
            for (target, run) in request {
                if let Err(errno) = sync_range(&target.descriptor, run, step) {
                    let cause = self.calls.error_for(errno);
                    log::error!(
                        "inode {}: data could not be written out: {cause}",
                        target.node.id.0
                    );
                    target.node.note_loss(errno);
                }
            }
        }
        for (target, run) in request {
            let (node, descriptor) = (&target.node, &target.descriptor);
            self.flusher.note(node, descriptor, run.start);
            if !target.keeps_pages {
                // The last page stays, since an append would have to read it again.
                node.drop_pages(descriptor, run.start..run.end.min(node.metadata().size));
            }
        }
    }
}

fn requests_for(wave: &[Taken]) -> Vec<Request> {
    let (mut requests, mut shared, mut shared_bytes) = (Vec::new(), Request::new(), 0);
    for Taken { target, runs, .. } in wave {
        let bytes = total(runs.iter().cloned());
        if runs.len() > 1 || bytes > SMALL_FILE_BYTES {
            requests.extend(runs.iter().map(|run| vec![(target.clone(), run.clone())]));
            continue;
        }
        if shared.len() == MOST_FILES_IN_A_REQUEST || shared_bytes + bytes > MAX_TRANSFER_BYTES {
            requests.push(std::mem::take(&mut shared));
            shared_bytes = 0;
        }
        shared.extend(runs.iter().map(|run| (target.clone(), run.clone())));
        shared_bytes += bytes;
    }
    requests.extend((!shared.is_empty()).then_some(shared));
    requests
}

fn sync_range(file: &Descriptor, run: &Range<u64>, how: u32) -> rustix::io::Result<()> {
    // The last page of the largest file ends beyond what the call takes.
    let len = run.end.min(i64::MAX as u64) - run.start;
    let (fd, offset) = (file.as_fd().as_raw_fd(), run.start as i64);
    // SAFETY: the call takes integers and touches no memory of ours.
    let outcome = unsafe { libc::sync_file_range(fd, offset, len as i64, how) };
    Errno::result(outcome).map(drop).map_err(from_nix)
}
