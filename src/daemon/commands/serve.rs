//! Carries out each kind of request. Every request is a task of its own, and must not block.

use anyhow::{Context, ensure};
use serde_json::{Value, to_value};

use super::administration::Administration;
use super::job::Job;
use super::overrides::{set, target, unset};
use crate::backend::InodeId;
use crate::config::{Tier, format_exact_rate};
use crate::daemon::control::{Progress, Request};
use crate::daemon::mountable::Mountable;
use crate::daemon::mounted::Mounted;
use crate::fs::FormatOptions;
use crate::fuse::Call;
use crate::throttle::Pass;

/// The key that `qosfs reserve` sets.
const RESERVE: &str = "reserve";

pub async fn serve<B: Mountable>(
    mounted: &Mounted<B>,
    call: &Call<B>,
    job: &Job,
    request: Request,
    is_privileged: bool,
) -> anyhow::Result<Value> {
    ensure!(
        request.is_open_to_all() || is_privileged,
        "only root, with CAP_SYS_ADMIN, and the user who mounted the volume may do that"
    );
    // A long request stops once its client or the mount goes away.
    let go_on = |done, total| job.report(Progress { done, total }) && !call.is_closing();
    let (classifier, governor) = (&call.classifier, &call.governor);
    let volume = || Administration::of(&call.backend);
    Ok(match request {
        Request::Sync => to_value(sync(mounted, call, job, is_privileged).await?)?,
        Request::SyncForUnmount => to_value(mounted.sync_for_unmount().await?)?,
        Request::CheckRemount(wishes) => {
            mounted.follower.check_remount(&wishes, &mounted.options)?;
            to_value(call.backend.required_flags().map(|flags| flags.bits()))?
        }
        Request::CompleteRemount => to_value(mounted.follower.complete_remount().await?)?,
        Request::Scrub => {
            let report = volume()?.scrub(&go_on).await?;
            let damage = report.remaining.first().map(|first| first.text.clone());
            call.history.lock().last_scrub = Some(mounted.event(damage));
            to_value(report)?
        }
        Request::Defragment { inode, all } => {
            to_value(volume()?.defragment(InodeId(inode), all, &go_on).await?)?
        }
        Request::Assign { inode, class, from } => {
            let (volume, class) = (volume()?, target(governor, class).await?);
            to_value((volume.assign(InodeId(inode), &class, from.as_deref(), &go_on)).await?)?
        }
        Request::TakeSnapshot { name } => {
            let volume = volume()?;
            // One user's lost page must not keep everybody from a backup.
            let mapped = call.mappings.collect_all(&pass_of_client(call).await).await;
            volume.take_snapshot(&name).await?;
            to_value(Vec::from_iter(mapped.err().map(|lost| lost.to_string())))?
        }
        Request::DeleteSnapshot { name } => to_value(volume()?.delete_snapshot(&name).await?)?,
        Request::ListSnapshots => to_value(
            volume()?
                .list_snapshots(&pass_of_client(call).await)
                .await?,
        )?,
        Request::Reload => to_value(mounted.reload().await?)?,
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
            let added = volume()?.add_device(device, tier, options, &mounted.directory);
            to_value(added.await?)?
        }
        Request::RemoveDevice { device } => {
            to_value(volume()?.remove_device(&device, &go_on).await?)?
        }
        Request::Grow => to_value(volume()?.grow().await?)?,
        Request::Which { pid, path } => to_value(
            classifier
                .explain(call.caller, pid, path.as_deref())
                .await?,
        )?,
        Request::Run { class } => {
            to_value(classifier.enter(call.caller, is_privileged, &class).await?)?
        }
        Request::Reserve {
            class,
            bytes_per_second,
            nanos,
        } => {
            let keys = [(RESERVE.to_owned(), format_exact_rate(bytes_per_second))];
            let warnings = set(governor, class, &keys, nanos).await?;
            to_value((!warnings.is_empty()).then(|| warnings.join("; ")))?
        }
        Request::Release { class } => {
            unset(governor, class, &[RESERVE.to_owned()]).await?;
            Value::Null
        }
        Request::Set { class, keys, nanos } => to_value(set(governor, class, &keys, nanos).await?)?,
        Request::Unset { class, keys } => to_value(unset(governor, class, &keys).await?)?,
        Request::Config => to_value(governor.class_file_in_force())?,
        Request::ClassesOf(inquiry) => {
            to_value(classifier.classes_of(call.caller, inquiry).await?)?
        }
    })
}

/// The client does not wait in the kernel, so nothing keeps it from dying.
async fn pass_of_client<B: Mountable>(call: &Call<B>) -> Pass {
    let fate = None;
    Pass {
        fate,
        ..call.pass().await
    }
}

/// A sync takes memory for each dirty file and cannot be called back, so they go one at a time.
async fn sync<B: Mountable>(
    mounted: &Mounted<B>,
    call: &Call<B>,
    job: &Job,
    is_privileged: bool,
) -> anyhow::Result<()> {
    if !call.backend.is_read_only() {
        let pass = pass_of_client(call).await;
        let locked = async { Some(mounted.sync_lanes[usize::from(is_privileged)].lock().await) };
        let given_up = async {
            job.until_client_leaves().await;
            None
        };
        let _lane =
            (futures_lite::future::or(given_up, locked).await).context("the client left")?;
        // A page that is lost must not keep the rest from becoming durable.
        let mapped = call.mappings.collect_all(&pass).await;
        call.backend.sync_all(&pass).await?;
        mapped?;
    }
    Ok(())
}
