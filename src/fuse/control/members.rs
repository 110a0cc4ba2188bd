//! The requests that change a volume's devices.

use super::conversation::Job;
use super::protocol::Progress;
use crate::config::Tier;
use crate::fs::{self, FormatOptions};
use crate::fuse::call::Call;
use crate::fuse::server::on_own_thread;

pub async fn add(
    call: &Call,
    device: String,
    tier: Tier,
    options: FormatOptions,
) -> anyhow::Result<()> {
    // The daemon would wait for itself at its first write to the image.
    anyhow::ensure!(
        !std::path::Path::new(&device).starts_with(&call.directory),
        "{device} is on the volume itself; put the image elsewhere"
    );
    let store = call.store().clone();
    Ok(on_own_thread(move || fs::add_device(&store, &device, tier, &options)).await??)
}

pub async fn remove(call: &Call, job: &Job, device: &str) -> anyhow::Result<()> {
    let go_on = |done, total| job.report(call, Progress { done, total });
    Ok(call.store().remove_device(device, go_on).await?)
}
