use std::collections::BTreeSet;

use super::*;
use crate::device::{AlignedBuffer, BLOCK_BYTES, Operation};
use crate::runtime::SECOND;

fn started() -> (Arc<SimulatedDevice>, Box<dyn Queue>) {
    let device = SimulatedDevice::new(1 << 20);
    let queue = device.queue(&Runtime::simulated(0)).unwrap();
    (device, queue)
}

fn write(block: u64, byte: u8) -> Operation {
    Operation::Write {
        offset: block * BLOCK_BYTES as u64,
        pieces: vec![AlignedBuffer::copy_of(&[byte; BLOCK_BYTES]).freeze()],
        through: false,
    }
}

/// All that power cuts leave at these offsets.
fn outcomes<const N: usize>(device: &SimulatedDevice, offsets: [u64; N]) -> BTreeSet<[u8; N]> {
    let byte_at = |media: &Media, offset| {
        let mut byte = [0];
        media.read(offset, &mut byte);
        byte[0]
    };
    let survivors = (0..200).map(|seed| device.surviving_media(seed));
    survivors
        .map(|media| offsets.map(|offset| byte_at(&media, offset)))
        .collect()
}

#[test]
fn unflushed_writes_are_lost_reordered_and_torn_but_flushed_ones_stay() {
    let (device, queue) = started();
    for operation in [
        write(0, 1),
        Operation::Flush,
        write(1, 2),
        write(1, 3),
        write(2, 4),
    ] {
        queue.run(operation).unwrap();
    }
    assert_eq!(outcomes(&device, [0]), [[1]].into());
    assert_eq!(outcomes(&device, [4096]), [[0], [2], [3]].into());
    assert!(outcomes(&device, [4096, 8192]).contains(&[0, 4]));
    assert_eq!(outcomes(&device, [8192, 8192 + 512]).len(), 4);
    assert_eq!(outcomes(&device, [8192, 8192 + 511]).len(), 2);
    assert!(device.surviving_media(7) == device.surviving_media(7));
}

#[test]
fn a_flush_does_not_cover_a_write_that_was_still_under_way() {
    let (device, queue) = started();
    queue.push(0, write(0, 1));
    queue.push(1, Operation::Flush);
    let mut finished = Vec::new();
    queue.collect(Some(0), &mut finished);
    assert_eq!(finished.len(), 2);
    assert_eq!(outcomes(&device, [0]), [[0], [1]].into());
}

#[test]
fn on_every_model_a_write_can_be_lost_until_a_flush_that_began_after_its_end_has_ended() {
    for model in Model::ALL {
        let (runtime, device) = (
            Runtime::simulated(0),
            SimulatedDevice::modelled(model, 1 << 20),
        );
        let queue = device.queue(&runtime).unwrap();
        let finish_all = || {
            while let Some(due) = queue.next_due() {
                runtime.block_on(runtime.sleep_until(due));
                queue.collect(Some(0), &mut Vec::new());
            }
        };
        queue.push(0, write(0, 1));
        finish_all();
        runtime.block_on(runtime.sleep(SECOND));
        queue.push(1, write(1, 2));
        queue.push(2, Operation::Flush);
        assert_eq!(outcomes(&device, [0]), [[0], [1]].into(), "{model:?}");
        finish_all();
        assert_eq!(
            outcomes(&device, [0, 4096]),
            [[1, 0], [1, 2]].into(),
            "{model:?}"
        );
    }
}

#[test]
fn the_power_goes_in_the_middle_of_the_chosen_write() {
    let (device, queue) = started();
    device.power().cut_after_writes(1);
    let operations = [
        write(0, 1),
        Operation::Flush,
        write(1, 2),
        write(2, 3),
        Operation::Flush,
    ];
    let succeeded = operations.map(|operation| queue.run(operation).is_ok());
    assert_eq!(succeeded, [true, true, false, false, false]);
    assert_eq!(
        outcomes(&device, [0, 4096, 8192]),
        [[1, 0, 0], [1, 2, 0]].into()
    );
}

#[test]
fn a_discard_is_as_volatile_as_a_write() {
    let (device, queue) = started();
    let discard = Operation::Discard {
        offset: 0,
        len: 8192,
    };
    for operation in [write(1, 1), Operation::Flush, discard] {
        queue.run(operation).unwrap();
    }
    assert_eq!(device.media().blocks().count(), 0);
    assert_eq!(outcomes(&device, [4096]), [[0], [1]].into());
}

#[test]
fn a_flipped_bit_survives_and_changes_nothing_else() {
    let (device, _) = started();
    device.alter(|media| media.flip_bit(4097, 3));
    assert_eq!(outcomes(&device, [4096, 4097, 4098]), [[0, 8, 0]].into());
}
