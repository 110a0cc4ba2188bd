//! What one step of each job of `qosfs bench speed` costs below FUSE, background work included.
//!
//! Data can only be copied into memory that was taken for it, so the bytes that are taken bound the
//! copies. The figures include the simulation's own allocations. `--nocapture` prints them.

use crate::backend::Backend;
use crate::device::AlignedBuffer;
use crate::fs::OpenFile;
use crate::store::Payload;
use crate::testing::allocations;
use crate::testing::volume::{TestVolume, with_volume};

const MIB: usize = 1 << 20;
const FILE_BYTES: usize = 32 * MIB;
/// Zeros take the simulated device no memory.
static ZEROS: [u8; MIB] = [0; MIB];

const COSTS: [&str; 4] = ["allocations", "KiB taken", "device requests", "flushes"];

fn costs_so_far(volume: &TestVolume) -> [f64; 4] {
    let (heap, device) = (allocations::so_far(), volume.device.counts());
    [
        heap.count as f64,
        (heap.bytes + AlignedBuffer::bytes_handed_out()) as f64 / 1024.0,
        (device.reads + device.writes) as f64,
        device.flushes as f64,
    ]
}

/// Repeats `step` beside a stored file. On average, a step may cost `most` of each of [`COSTS`].
#[track_caller]
fn assert_costs(steps: usize, most: [f64; 4], step: impl AsyncFn(&TestVolume, &OpenFile, u64)) {
    let costs: [f64; 4] = with_volume(0, async |volume| {
        let file = OpenFile::new(volume.file("/data", &vec![0; FILE_BYTES]).await);
        volume.fs.store().sync_all(&volume.pass).await.unwrap();
        volume.fs.store().checkpoint().await.unwrap();
        let before = costs_so_far(&volume);
        for index in 0..steps {
            step(&volume, &file, index as u64).await;
        }
        volume.fs.store().sync_all(&volume.pass).await.unwrap();
        let after = costs_so_far(&volume);
        std::array::from_fn(|index| (after[index] - before[index]) / steps as f64)
    });
    println!("{COSTS:?}: {costs:.2?}");
    let is_within = costs.iter().zip(most).all(|(cost, most)| *cost <= most);
    assert!(is_within, "{COSTS:?} are {costs:.2?}, beyond {most:?}");
}

async fn write(volume: &TestVolume, file: &OpenFile, offset: u64, len: usize) {
    let payload = Payload::new(offset, &ZEROS[..len]);
    volume.fs.write(&volume.pass, file, payload).await.unwrap();
}

async fn read(volume: &TestVolume, file: &OpenFile, offset: u64, len: usize) {
    let data = volume.fs.read(&volume.pass, file, offset, len).await;
    assert_eq!(data.unwrap().len(), len);
}

fn random_page(index: u64) -> u64 {
    index * 2999 * 4096 % FILE_BYTES as u64
}

#[test]
fn a_written_mebibyte_is_copied_once() {
    assert_costs(
        16,
        [45.0, 1060.0, 1.1, 0.15],
        async |volume, file, index| {
            write(volume, file, FILE_BYTES as u64 + (index << 20), MIB).await;
        },
    );
}

#[test]
fn a_read_mebibyte_is_not_copied() {
    assert_costs(
        32,
        [26.0, 1040.0, 1.1, 0.05],
        async |volume, file, index| {
            read(volume, file, index << 20, MIB).await;
        },
    );
}

#[test]
fn a_random_read_is_one_request() {
    assert_costs(500, [20.0, 6.5, 1.01, 0.01], async |volume, file, index| {
        read(volume, file, random_page(index), 4096).await;
    });
}

#[test]
fn a_commit_is_one_write_and_one_flush() {
    assert_costs(50, [62.0, 37.0, 1.0, 1.0], async |volume, file, index| {
        write(volume, file, random_page(index), 4096).await;
        volume.fs.sync_file(&volume.pass, file).await.unwrap();
    });
}

#[test]
fn an_append_takes_one_block_of_memory() {
    assert_costs(2000, [5.0, 5.0, 0.01, 0.01], async |volume, file, index| {
        write(volume, file, FILE_BYTES as u64 + index * 100, 100).await;
    });
}

#[test]
fn a_short_lived_file_reaches_only_the_log() {
    assert_costs(500, [76.0, 15.0, 0.01, 0.01], async |volume, _, _| {
        volume.file("/small", &ZEROS[..4096]).await;
        volume.unlink("/small").await;
    });
}
