//! Opens the directory that a plan names, as the daemon's backend.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::ensure;
use nix::mount::MsFlags;

use super::mountable::Mountable;
use super::mounted::request_threads;
use super::plan::Plan;
use crate::backend::{Backend, Result};
use crate::config::ClassId;
use crate::directory::{Directory, Options, Source};
use crate::fs::FileSystem;
use crate::governor::Governor;
use crate::runtime::{Nanos, SECOND};
use crate::stats::DeviceReadout;
use crate::throttle::Pass;

const USUAL_RECHECK: Nanos = SECOND;

/// Adds to the plan's options the restrictions that the directory is mounted with.
pub fn open(governor: &Arc<Governor>, plan: &mut Plan) -> anyhow::Result<Directory> {
    let source = Source::open(Path::new(&plan.devices[0]))?;
    let (served, mount_point) = (source.path(), plan.directory.canonicalize()?);
    ensure!(
        mount_point == served || !mount_point.starts_with(served),
        "{} is inside {}, so the mount would contain itself; mount on the directory itself or \
         outside it",
        mount_point.display(),
        served.display()
    );
    plan.options.flags.require(source.restrictions());
    let options = Options {
        flags: plan.options.flags.of_new_mount().0,
        recheck: plan.options.recheck.unwrap_or(USUAL_RECHECK),
        spare_threads: request_threads(&plan.options) - 1,
    };
    Directory::serve(governor, source, options)
}

impl Mountable for Directory {
    fn volume(&self) -> Option<&FileSystem> {
        None
    }

    fn devices(&self) -> Vec<DeviceReadout> {
        vec![self.device()]
    }

    fn required_flags(&self) -> Option<MsFlags> {
        Some(self.restrictions())
    }

    /// What the file system below does after an error passes through.
    fn failure(&self) -> Option<String> {
        None
    }

    fn is_read_only(&self) -> bool {
        self.read_only_flag().load(SeqCst)
    }

    async fn make_read_only(&self) -> Result<()> {
        let synced = self.sync_for_unmount().await;
        self.read_only_flag().store(true, SeqCst);
        synced
    }

    async fn make_writable(&self) -> Result<()> {
        self.read_only_flag().store(false, SeqCst);
        Ok(())
    }

    async fn sync_for_unmount(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        let _at_full_speed = self.governor().uncap_devices();
        self.sync_all(&Pass::of(ClassId::MAINTENANCE)).await
    }

    fn prepare_to_close(&self) {
        self.governor().lift_limits();
    }

    async fn close(&self) -> Result<()> {
        self.sync_for_unmount().await
    }
}
