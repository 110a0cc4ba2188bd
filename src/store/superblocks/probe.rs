//! What can be done with a single device, without opening its volume.

use std::sync::Arc;

use uuid::Uuid;

use super::erase::erase;
use super::find::{self, Absence, Found};
use crate::device::Device;
use crate::dispatch::Dispatcher;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::store::pool::start_dispatcher;
use crate::store::{Format, Result};

/// Which volume a device belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub volume: Uuid,
    pub device: Uuid,
    pub label: String,
    pub format: Format,
    /// How many devices the volume has.
    pub devices: usize,
}

/// Where to look for a superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// Two reads, which miss a device whose start is overwritten.
    Start,
    Everywhere,
}

pub async fn identify(
    runtime: &Runtime,
    device: Arc<dyn Device>,
    search: Search,
) -> Result<Identity> {
    let name = device.name().to_owned();
    let read = |dispatcher| async move {
        match search {
            Search::Start => find::read_start(&dispatcher).await,
            Search::Everywhere => find::read(&dispatcher).await,
        }
    };
    let found = with_dispatcher(runtime, device, read).await?;
    let Found { device, newest, .. } = found.map_err(|absence| absence.refusal(&name))?;
    Ok(Identity {
        volume: newest.volume,
        device,
        label: newest.label,
        format: newest.format,
        devices: newest.members.len(),
    })
}

/// Names what is left of a volume on a device whose start is not whole, as in "holds …".
pub async fn remains(runtime: &Runtime, device: Arc<dyn Device>) -> Result<Option<String>> {
    let read = |dispatcher| async move { find::read(&dispatcher).await };
    Ok(match with_dispatcher(runtime, device, read).await? {
        Ok(found) => found.has_lost_its_start().then(|| {
            "a qosfs volume without its start, which `qosfs fsck --repair` recovers".into()
        }),
        Err(Absence::Damaged | Absence::Overwritten) => {
            Some("what is left of a qosfs volume".into())
        }
        Err(Absence::Covered(content)) => Some(format!(
            "{content}, or a qosfs volume that `qosfs fsck` says how to recover"
        )),
        Err(Absence::Foreign(content)) => Some(content),
        Err(Absence::NoSignOfOne) => None,
    })
}

/// Leaves nothing on the device that could later be taken for its superblock or its log.
pub async fn erase_device(runtime: &Runtime, device: Arc<dyn Device>) -> Result<()> {
    let work = |dispatcher| async move { erase(&dispatcher).await };
    with_dispatcher(runtime, device, work).await
}

async fn with_dispatcher<T, Work: Future<Output = Result<T>>>(
    runtime: &Runtime,
    device: Arc<dyn Device>,
    work: impl FnOnce(Arc<Dispatcher>) -> Work,
) -> Result<T> {
    let dispatcher = start_dispatcher(&Governor::plain(runtime), device)?;
    let outcome = work(dispatcher.clone()).await;
    dispatcher.stop().await;
    outcome
}
