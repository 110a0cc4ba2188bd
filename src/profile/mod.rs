//! Measures what a volume's devices deliver, in their free space, and keeps the result in the volume.

mod measure;
mod scratch;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use measure::Profiler;
pub use measure::{MAX_REQUEST_BYTES, Workload};
use scratch::{MIN_PATCHES, PATCH_BYTES, Scratch};

use crate::config::{Config, format_size};
use crate::device::{Device, Profile};
use crate::dispatch::Dispatcher;
use crate::governor::Governor;
use crate::runtime::{Nanos, Runtime};
use crate::store::{Error, OpenOptions, Result, Store};
use crate::throttle::Pass;

pub struct Profiles {
    pub devices: Vec<(Arc<dyn Device>, Profile)>,
    pub volume: Profile,
}

/// Measures all devices at once, as a busy volume would use them.
pub async fn profile(
    runtime: &Runtime,
    devices: Vec<Arc<dyn Device>>,
    workload: Workload,
) -> Result<Profiles> {
    let open = |read_only| {
        let options = OpenOptions {
            read_only,
            ..OpenOptions::default()
        };
        Store::open(Governor::plain(runtime), devices.clone(), options)
    };
    // After a crash, free space is safe to overwrite only once the volume has been recovered.
    open(false).await?.close().await?;
    let store = open(true).await?;
    let samples = store.sample_free_space(PATCH_BYTES).await;
    store.close().await?;

    let with_scratch = |(device, free): (Arc<dyn Device>, Vec<_>)| match Scratch::within(&free) {
        Some(scratch) => Ok((device, scratch)),
        None => Err(Error::Unusable(format!(
            "{} has less than {} free in long runs; delete some files, or set `capacity` in the class file",
            device.name(),
            format_size(MIN_PATCHES * PATCH_BYTES),
        ))),
    };
    let places: Vec<_> = samples?
        .into_iter()
        .map(with_scratch)
        .collect::<Result<_>>()?;
    let start =
        |(device, scratch)| runtime.spawn(measure(runtime.clone(), device, scratch, workload));
    let mut outcomes = Vec::new();
    for task in places.into_iter().map(start).collect::<Vec<_>>() {
        outcomes.push(task.await);
    }
    let devices: Vec<_> = outcomes.into_iter().collect::<Result<_>>()?;
    let volume = of_pool(&devices);

    let store = open(false).await?;
    let stored = store
        .set_profile(&Pass::default(), &volume.to_bytes())
        .await;
    stored.and(store.close().await)?;
    Ok(Profiles { devices, volume })
}

async fn measure(
    runtime: Runtime,
    device: Arc<dyn Device>,
    scratch: Scratch,
    workload: Workload,
) -> Result<(Arc<dyn Device>, Profile)> {
    let failed = |error| Error::Device(format!("{}: cannot measure it: {error}", device.name()));
    let started = Dispatcher::start(
        runtime.clone(),
        device.clone(),
        &Config::default(),
        &Default::default(),
        Arc::default(),
    );
    let dispatcher = started.map_err(failed)?;
    let profile = Profiler::new(&runtime, &dispatcher, workload)
        .measure(scratch)
        .await;
    dispatcher.stop().await;
    let profile = profile.map_err(failed)?;
    Ok((device, profile))
}

/// Data is spread by size, so the pool goes at the pace of the device that is slowest for its size.
fn of_pool(devices: &[(Arc<dyn Device>, Profile)]) -> Profile {
    let total_bytes: f64 = devices
        .iter()
        .map(|(device, _)| device.size_bytes() as f64)
        .sum();
    let shares = || {
        devices
            .iter()
            .map(|(device, profile)| (device.size_bytes() as f64 / total_bytes, profile))
    };
    let rate = |of: fn(&Profile) -> u64| {
        let rates = shares().map(|(share, profile)| (of(profile) as f64 / share) as u64);
        rates.min().expect("a volume has a device")
    };
    let request_times =
        shares().map(|(share, profile)| (profile.request_nanos as f64 * share).ceil() as Nanos);
    Profile {
        capacity_bytes_per_second: rate(|profile| profile.capacity_bytes_per_second),
        request_nanos: request_times.max().expect("a volume has a device"),
        read_bytes_per_second: rate(|profile| profile.read_bytes_per_second),
        write_bytes_per_second: rate(|profile| profile.write_bytes_per_second),
    }
}
