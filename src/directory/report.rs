//! What has to be told without waiting for the file system below, which may have stalled.
//!
//! That is the stats, and the attributes of the root: the kernel checks those on the way to `.qosfs`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::attributes::{self, ACCESS_ACL};
use super::core::Core;
use crate::backend::{Result, Statfs};
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos, SECOND};
use crate::stats::{DeviceReadout, Readout, SpaceReadout, seconds};
use crate::throttle::Pass;

/// All classes get the answers, so none of them may hold a question up with its debt.
const PAYER: ClassId = ClassId::MAINTENANCE;
const SPACE_LASTS: Nanos = 2 * SECOND;
const PATIENCE_FOR_ROOT: Nanos = 250 * MILLISECOND;
/// Syncing or deleting a large file can take seconds on a device that works.
const SHORTEST_STALL: Nanos = 5 * SECOND;

pub struct Report {
    core: Arc<Core>,
    space: Mutex<Statfs>,
    root_acl: Mutex<Result<Bytes>>,
    /// Whether a question about the root has gone unanswered for too long, and still is.
    is_root_overdue: AtomicBool,
}

impl Report {
    /// It blocks.
    pub fn start(core: Arc<Core>) -> rustix::io::Result<Arc<Self>> {
        let root = core.nodes.source.root();
        let acl = attributes::xattr_of(root, ACCESS_ACL);
        let report = Arc::new(Self {
            space: attributes::statfs_of(root)?.into(),
            root_acl: acl.map_err(|errno| core.calls.error_for(errno)).into(),
            is_root_overdue: AtomicBool::new(false),
            core,
        });
        let runtime = report.core.calls.governor.runtime();
        runtime
            .spawn(follow_space(Arc::downgrade(&report)))
            .detach();
        Ok(report)
    }

    pub async fn refresh_root(self: &Arc<Self>) -> Result<()> {
        let (core, pass) = (self.core.clone(), Pass::of(PAYER));
        let root = vec![core.nodes.root.clone()];
        let refresh = async move { attributes::refresh(&core, &pass, root).await };
        self.unless_overdue(refresh).await.unwrap_or(Ok(()))
    }

    pub async fn root_acl(self: &Arc<Self>) -> Result<Bytes> {
        let (report, root) = (self.clone(), self.core.nodes.root.clone());
        let pass = Pass::of(PAYER);
        let read = async move {
            let acl = attributes::xattr(&report.core, &pass, root, ACCESS_ACL.to_vec()).await;
            *report.root_acl.lock() = acl;
        };
        self.unless_overdue(read).await;
        self.root_acl.lock().clone()
    }

    /// `None` if the last answer has to do. The question then goes on by itself.
    async fn unless_overdue<T: Send + 'static>(
        self: &Arc<Self>,
        question: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        if self.is_root_overdue.load(Relaxed) {
            return None;
        }
        let runtime = self.core.calls.governor.runtime();
        let mut question = Box::pin(question);
        let due = runtime.now() + PATIENCE_FOR_ROOT;
        let answer = runtime.until(due, &mut question).await;
        if answer.is_none() {
            self.is_root_overdue.store(true, Relaxed);
            let report = self.clone();
            let rest = async move {
                question.await;
                report.is_root_overdue.store(false, Relaxed);
            };
            runtime.spawn(rest).detach();
        }
        answer
    }

    pub fn device(&self) -> DeviceReadout {
        let (calls, space) = (&self.core.calls, self.space());
        let (traffic, longest) = (calls.dispatcher.traffic(), calls.threads.longest_call());
        DeviceReadout {
            path: calls.dispatcher.device().name().to_owned(),
            size_bytes: space.size_bytes,
            used_bytes: space.used_bytes,
            errors: calls.errors.load(Relaxed),
            tier: "slow".to_owned(),
            busy_seconds: seconds(traffic.busy_nanos),
            read_bytes: traffic.read_bytes,
            write_bytes: traffic.write_bytes,
            stalled_seconds: if longest >= SHORTEST_STALL {
                seconds(longest)
            } else {
                0.0
            },
        }
    }

    pub fn readout(&self) -> Readout {
        let (device, space) = (self.device(), self.space());
        Readout {
            over: Some(device.path.clone()),
            // Some file systems tell no size.
            space: (space.size_bytes > 0).then_some(space),
            ..self.core.calls.governor.readout(vec![device], None)
        }
    }

    fn space(&self) -> SpaceReadout {
        let space = *self.space.lock();
        let bytes = |blocks: u64| blocks.saturating_mul(space.block_bytes.into());
        SpaceReadout {
            size_bytes: bytes(space.blocks),
            used_bytes: bytes(space.blocks.saturating_sub(space.free_blocks)),
            available_bytes: bytes(space.available_blocks),
        }
    }
}

async fn follow_space(report: Weak<Report>) {
    while let Some(report) = report.upgrade() {
        let (core, pass) = (&report.core, Pass::of(PAYER));
        if let Ok(space) = attributes::statfs(core, &pass, core.nodes.root.clone()).await {
            *report.space.lock() = space;
        }
        core.calls.governor.runtime().sleep(SPACE_LASTS).await;
    }
}
