//! Carries out each kind of request. Every request is a task of its own, and must not block.

use anyhow::{Context, ensure};
use serde_json::{Value, to_value};

use super::conversation::Job;
use super::members;
use super::protocol::{Progress, Request};
use crate::backend::InodeId;
use crate::config::Tier;
use crate::fs::FormatOptions;
use crate::fuse::call::Call;
use crate::fuse::mappings;
use crate::store;

pub async fn serve(
    call: &Call,
    job: &Job,
    request: Request,
    is_privileged: bool,
) -> anyhow::Result<Value> {
    ensure!(
        request.is_open_to_all() || is_privileged,
        "only root, with CAP_SYS_ADMIN, and the user who mounted the volume may do that"
    );
    let watcher = |store::Progress { done, total, .. }| job.report(call, Progress { done, total });
    Ok(match request {
        Request::Sync => to_value(sync(call, job, is_privileged).await?)?,
        Request::SyncForUnmount => {
            let sync = call.store().sync_for_unmount();
            to_value(call.showing_progress(sync).await?)?
        }
        Request::CheckRemount(wishes) => to_value(call.check_remount(&wishes)?)?,
        Request::CompleteRemount => to_value(call.complete_remount().await?)?,
        Request::Scrub => to_value(call.fs.scrub(&watcher).await?)?,
        Request::Defragment { inode, all } => {
            to_value(call.fs.defragment(InodeId(inode), all, &watcher).await?)?
        }
        Request::Reload => to_value(call.reload().await?)?,
        Request::AddDevice {
            device,
            fast,
            image_bytes,
            force,
        } => {
            let tier = if fast { Tier::Fast } else { Tier::Slow };
            let options = FormatOptions {
                image_bytes,
                force,
                ..FormatOptions::default()
            };
            to_value(members::add(call, device, tier, options).await?)?
        }
        Request::RemoveDevice { device } => to_value(members::remove(call, job, &device).await?)?,
        Request::Grow => to_value(call.store().grow().await?)?,
        Request::Which { pid, path } => to_value(
            call.classifier
                .explain(call.caller, pid, path.as_deref())
                .await?,
        )?,
        Request::Run { class } => to_value(
            call.classifier
                .enter(call.caller, is_privileged, &class)
                .await?,
        )?,
        Request::Reserve {
            class,
            bytes_per_second,
            nanos,
        } => to_value(call.store().reserve_rate(&class, bytes_per_second, nanos)?)?,
        Request::Release { class } => to_value(call.store().release_rate(&class)?)?,
    })
}

/// A sync takes memory for each dirty file and cannot be called back, so they go one at a time.
async fn sync(call: &Call, job: &Job, is_privileged: bool) -> anyhow::Result<()> {
    if !call.store().is_read_only() {
        let mut pass = call.classifier.identify(call.caller).await.pass(None);
        // The client does not wait in the kernel, so nothing keeps it from dying.
        pass.fate = None;
        let turn = async { Some(call.sync_lanes[usize::from(is_privileged)].lock().await) };
        let given_up = async {
            job.until_client_leaves().await;
            None
        };
        let _turn = (futures_lite::future::or(given_up, turn).await).context("the client left")?;
        // A page that is lost must not keep the rest from becoming durable.
        let mapped = mappings::write_back(call, &pass).await;
        call.store().sync_all(&pass).await?;
        mapped?;
    }
    Ok(())
}
