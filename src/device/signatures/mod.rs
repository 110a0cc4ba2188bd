//! Recognises what a device holds before `mkfs` overwrites it, and removes the traces.

mod blkid;
mod table;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
pub use table::QOSFS_VOLUME;
use table::{BLOCK, MIB};

use super::{AlignedBuffer, BLOCK_BYTES, Device, Operation, Queue};
use crate::runtime::Runtime;

/// Signatures lie this near to the ends. The last place for LUKS2's second header is at 4 MiB, and
/// Promise's RAID controllers write up to 1.5 MiB from the end.
const HEAD_BYTES: u64 = 4 * MIB + BLOCK;
const TAIL_BYTES: u64 = 2 * MIB;

/// Names the file system, partition table or the like that the device holds, as in "holds …".
pub fn foreign_content(device: &dyn Device) -> io::Result<Option<String>> {
    let ends = Ends::read(device)?;
    let has = |offset, magic: &[u8]| ends.has(offset, magic);
    let mut content = table::find(device.size_bytes(), has).map(String::from);
    if let (None, Some(file)) = (&content, device.local_file()) {
        content = without_alignment(file, || Ok(blkid::content_of(file)))?;
    }
    Ok(content.or_else(|| table::find_remains(has).map(String::from)))
}

pub fn starts_blank(device: &dyn Device) -> io::Result<bool> {
    Ok(device.size_bytes() < BLOCK || Ends::read(device)?.has(0, &[0; BLOCK_BYTES]))
}

/// Zeroes both ends of the device, so that no other tool mistakes it for what it held before.
pub fn wipe_signatures(device: &dyn Device) -> io::Result<()> {
    let ends = Ends::read(device)?;
    for (offset, bytes) in &ends.pieces {
        let zeros = AlignedBuffer::zeroed(bytes.len()).freeze();
        // Writing zeros over holes would only make a sparse image larger.
        if bytes[..] == zeros {
            continue;
        }
        if let Some(file) = file_if_partial(device, zeros.len()) {
            without_alignment(file, || file.write_all_at(&zeros, *offset))?;
        } else {
            ends.queue.run(Operation::Write {
                offset: *offset,
                pieces: vec![zeros],
                through: false,
            })?;
        }
    }
    ends.queue.run(Operation::Flush).map(drop)
}

/// A device may end with a part of a block, which direct I/O cannot reach.
fn file_if_partial(device: &dyn Device, len: usize) -> Option<&File> {
    device.local_file().filter(|_| len < BLOCK_BYTES)
}

/// Has `file` go through the page cache during `work`.
fn without_alignment<T>(file: &File, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let flags = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?);
    fcntl(file, FcntlArg::F_SETFL(flags - OFlag::O_DIRECT))?;
    let result = work();
    fcntl(file, FcntlArg::F_SETFL(flags))?;
    result
}

/// The first and last bytes of a device.
struct Ends {
    queue: Box<dyn Queue>,
    pieces: Vec<(u64, AlignedBuffer)>,
}

impl Ends {
    fn read(device: &dyn Device) -> io::Result<Self> {
        let queue = device.queue(&Runtime::threaded(0)?)?;
        let size = device.size_bytes();
        let whole = size / BLOCK * BLOCK;
        let head = 0..whole.min(HEAD_BYTES);
        let tail = whole.saturating_sub(TAIL_BYTES).max(head.end)..whole;
        let mut pieces = Vec::new();
        for end in [head, tail, whole..size] {
            for offset in end.clone().step_by(MIB as usize) {
                let mut buffer = AlignedBuffer::recycled(MIB.min(end.end - offset) as usize);
                if let Some(file) = file_if_partial(device, buffer.len()) {
                    without_alignment(file, || file.read_exact_at(&mut buffer, offset))?;
                    pieces.push((offset, buffer));
                } else if let Operation::Read { buffers, .. } = queue.run(Operation::Read {
                    offset,
                    buffers: vec![buffer],
                })? {
                    pieces.extend(buffers.into_iter().map(|buffer| (offset, buffer)));
                }
            }
        }
        Ok(Self { queue, pieces })
    }

    fn has(&self, offset: u64, magic: &[u8]) -> bool {
        self.pieces.iter().any(|(start, bytes)| {
            let rest = offset
                .checked_sub(*start)
                .and_then(|at| bytes.get(at as usize..));
            rest.is_some_and(|rest| rest.starts_with(magic))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::SimulatedDevice;

    /// Not a whole number of blocks.
    const SIZE: u64 = 16 * MIB + 1536;

    #[test]
    fn signatures_at_either_end_are_named_and_then_wiped() {
        let cases: [(u64, &[u8], &str); 13] = [
            (0x438, &0xef53_u16.to_le_bytes(), "ext4"),
            (0x1_0040, b"_BHRfS_M", "Btrfs"),
            (0x2_1000, &0x00ba_b10c_u64.to_le_bytes(), "ZFS"),
            (SIZE - 512, b"EFI PART", "GPT"),
            (16 * MIB - 8192, &0xa92b_4efc_u32.to_le_bytes(), "RAID"),
            (SIZE - 1024, b"Intel Raid ISM Cfg Sig. ", "Intel RAID"),
            (16 * MIB - 4036, &0x8374_026d_u32.to_be_bytes(), "DRBD"),
            (16 * MIB - 4096, &0x00ba_b10c_u64.to_le_bytes(), "ZFS"),
            (0, b"dmvdo001", "VDO"),
            (4612, b"!Stra0tis\x86\xff\x02^Arh", "Stratis"),
            (MIB, &0xc001_d00d_u32.to_le_bytes(), "VMFS"),
            (0, b"integrt\0", "dm-integrity"),
            (0, b"verity\0\0", "dm-verity"),
        ];
        for (offset, magic, name) in cases {
            let device = SimulatedDevice::new(SIZE);
            device.alter(|media| media.write(offset, magic));
            assert!(foreign_content(&*device).unwrap().unwrap().contains(name));
            assert_eq!(device.counts().writes, 0);
            wipe_signatures(&*device).unwrap();
            assert_eq!(device.surviving_media(0).blocks().count(), 0);
        }
    }

    #[test]
    fn a_blank_device_of_any_size_holds_nothing_and_needs_no_wiping() {
        for size in [0, 100, BLOCK, 4 * MIB + 3 * BLOCK + 1, SIZE] {
            let device = SimulatedDevice::new(size);
            assert_eq!(foreign_content(&*device).unwrap(), None);
            wipe_signatures(&*device).unwrap();
            assert_eq!(device.counts().writes, 0);
        }
    }
}
