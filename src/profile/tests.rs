use super::*;
use crate::config::Tier;
use crate::device::{Model, SimulatedDevice, SimulatedOptions};
use crate::runtime::{MICROSECOND, SECOND};
use crate::store::{Attributes, ObjectId, Payload};

const MIB: u64 = 1 << 20;
const WORKLOAD: Workload = Workload {
    request_bytes: MIB,
    read_percent: 50,
    depth: 8,
    duration: 2 * SECOND,
};

fn formatted(runtime: &Runtime, devices: &[Arc<SimulatedDevice>]) -> Vec<Arc<dyn Device>> {
    let devices: Vec<_> = devices
        .iter()
        .map(|device| device.clone() as Arc<dyn Device>)
        .collect();
    let tiered = devices
        .iter()
        .map(|device| (device.clone(), Tier::Slow))
        .collect();
    let root = Attributes {
        links: 1,
        ..Attributes::default()
    };
    runtime
        .block_on(Store::format(runtime, tiered, "", root))
        .unwrap();
    devices
}

fn open(runtime: &Runtime, devices: Vec<Arc<dyn Device>>) -> Store {
    runtime
        .block_on(Store::open(
            Governor::plain(runtime),
            devices,
            OpenOptions::default(),
        ))
        .unwrap()
}

fn measured(models: &[Model], workload: Workload) -> Profile {
    let runtime = Runtime::simulated(0);
    let devices: Vec<_> = models
        .iter()
        .map(|&model| SimulatedDevice::modelled(model, 8192 * MIB))
        .collect();
    runtime
        .block_on(profile(&runtime, formatted(&runtime, &devices), workload))
        .unwrap()
        .volume
}

fn megabytes(bytes_per_second: u64) -> u64 {
    bytes_per_second / 1_000_000
}

#[test]
fn a_hard_disk_gets_its_streaming_rate_and_a_capacity_that_allows_for_seeks() {
    let disk = measured(&[Model::Hdd], WORKLOAD);
    assert!(
        (95..=100).contains(&megabytes(disk.read_bytes_per_second)),
        "{disk:?}"
    );
    assert!(
        (95..=100).contains(&megabytes(disk.write_bytes_per_second)),
        "{disk:?}"
    );
    assert!(
        (40..=50).contains(&megabytes(disk.capacity_bytes_per_second)),
        "{disk:?}"
    );
    assert!(
        (8_000..11_000).contains(&(disk.request_nanos / MICROSECOND)),
        "{disk:?}"
    );

    let small = measured(
        &[Model::Hdd],
        Workload {
            request_bytes: 64 << 10,
            ..WORKLOAD
        },
    );
    assert!(
        (4..=6).contains(&megabytes(small.capacity_bytes_per_second)),
        "{small:?}"
    );
}

#[test]
fn a_pool_goes_at_the_pace_of_its_slowest_device() {
    let pool = measured(&[Model::Ssd, Model::Hdd], WORKLOAD);
    assert!(
        (190..=200).contains(&megabytes(pool.read_bytes_per_second)),
        "{pool:?}"
    );
    assert!(
        (80..=100).contains(&megabytes(pool.capacity_bytes_per_second)),
        "{pool:?}"
    );
}

#[test]
fn data_that_was_synced_before_a_crash_is_unharmed_and_the_profile_is_kept() {
    let (runtime, pass) = (Runtime::simulated(0), Pass::default());
    let device = SimulatedDevice::new(64 * MIB);
    let store = open(&runtime, formatted(&runtime, std::slice::from_ref(&device)));
    let content = |index: u64| vec![index as u8 + 1; MIB as usize];
    runtime.block_on(async {
        let file = store.object(&pass, ObjectId::ROOT).await.unwrap();
        for index in 0..24 {
            store
                .write(&pass, &file, Payload::new(index * MIB, &content(index)))
                .await
                .unwrap();
        }
        store.sync(&pass, &file).await.unwrap();
    });
    runtime.shut_down();

    let runtime = Runtime::simulated(1);
    let options = SimulatedOptions {
        model: Model::Hdd,
        ..SimulatedOptions::default()
    };
    let devices: Vec<Arc<dyn Device>> =
        vec![SimulatedDevice::with(device.surviving_media(0), options)];
    let workload = Workload {
        duration: 4 * SECOND,
        ..WORKLOAD
    };
    let measured = runtime
        .block_on(profile(&runtime, devices.clone(), workload))
        .unwrap();
    let store = open(&runtime, devices);
    runtime.block_on(async {
        let file = store.object(&pass, ObjectId::ROOT).await.unwrap();
        for index in 0..24 {
            let read = store
                .read(&pass, &file, None, index * MIB, MIB as usize)
                .await;
            assert!(read.unwrap() == content(index));
        }
        let capacity = store.readout().capacity_bytes_per_second;
        assert_eq!(capacity, Some(measured.volume.capacity_bytes_per_second));
    });
}

#[test]
fn scratch_space_lies_within_the_free_ranges_or_is_refused() {
    let free = [
        4096..5 * MIB - 4096,
        7 * MIB..8 * MIB,
        100 * MIB + 4096..9000 * MIB,
    ];
    let Scratch { stream, spread } = Scratch::within(&free).unwrap();
    let is_free = |&at: &u64| {
        free.iter()
            .any(|run| run.start <= at && at + PATCH_BYTES <= run.end)
    };
    assert!(stream.iter().chain(&spread).all(is_free));
    assert!(
        stream
            .windows(2)
            .all(|pair| pair[1] == pair[0] + PATCH_BYTES)
    );
    assert!(spread.last().unwrap() > &(8900 * MIB));
    assert!(Scratch::within(&free[..2]).is_none());
}
