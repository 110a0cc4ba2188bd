//! The commands that only a volume has.

use std::path::Path;

use anyhow::{Context, ensure};

use crate::backend::InodeId;
use crate::config::{Target, Tier, printable};
use crate::daemon::mountable::Mountable;
use crate::fs::{self, Assigned, Defragmented, FileSystem, FormatOptions, ListedSnapshot, Report};
use crate::runtime::on_own_thread;
use crate::store::Progress;
use crate::throttle::Pass;

/// Is told how much of how much is done, and says whether to go on.
type GoOn<'a> = &'a (dyn Fn(u64, u64) -> bool + Sync);

pub struct Administration<'a>(&'a FileSystem);

impl<'a> Administration<'a> {
    pub fn of(backend: &'a impl Mountable) -> anyhow::Result<Self> {
        let volume = backend.volume().map(Self);
        volume.context("that command needs a qosfs volume, and this mount serves a directory; use the tools of its own file system")
    }

    pub async fn scrub(self, go_on: GoOn<'_>) -> anyhow::Result<Report> {
        let watcher = |Progress { done, total, .. }| go_on(done, total);
        Ok(self.0.scrub(&watcher).await?)
    }

    pub async fn defragment(
        self,
        top: InodeId,
        all: bool,
        go_on: GoOn<'_>,
    ) -> anyhow::Result<Defragmented> {
        let watcher = |Progress { done, total, .. }| go_on(done, total);
        Ok(self.0.defragment(top, all, &watcher).await?)
    }

    pub async fn assign(
        self,
        top: InodeId,
        class: &Target,
        from: Option<&str>,
        go_on: GoOn<'_>,
    ) -> anyhow::Result<Assigned> {
        let watcher = |Progress { done, total, .. }| go_on(done, total);
        Ok(self.0.assign(top, class, from, &watcher).await?)
    }

    pub async fn take_snapshot(self, name: &str) -> anyhow::Result<()> {
        self.0.take_snapshot(name).await?;
        log::info!("took the snapshot `{}`", printable(name));
        Ok(())
    }

    pub async fn delete_snapshot(self, name: &str) -> anyhow::Result<()> {
        self.0.delete_snapshot(name).await?;
        log::info!("deleted the snapshot `{}`", printable(name));
        Ok(())
    }

    pub async fn list_snapshots(self, pass: &Pass) -> anyhow::Result<Vec<ListedSnapshot>> {
        Ok(self.0.list_snapshots(pass).await?)
    }

    pub async fn add_device(
        self,
        device: String,
        tier: Tier,
        options: FormatOptions,
        mount_point: &Path,
    ) -> anyhow::Result<()> {
        // The daemon would wait for itself at its first write to the image.
        ensure!(
            !Path::new(&device).starts_with(mount_point),
            "{device} is on the volume itself; put the image elsewhere"
        );
        let store = self.0.store().clone();
        Ok(on_own_thread(move || fs::add_device(&store, &device, tier, &options)).await??)
    }

    pub async fn remove_device(self, device: &str, go_on: GoOn<'_>) -> anyhow::Result<()> {
        Ok(self.0.store().remove_device(device, go_on).await?)
    }

    pub async fn grow(self) -> anyhow::Result<Vec<(String, u64)>> {
        Ok(self.0.store().grow().await?)
    }
}
