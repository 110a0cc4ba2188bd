//! Recognises what a device holds before `mkfs` overwrites it, and removes the traces.

use std::io;

use super::{AlignedBuffer, BLOCK_BYTES, Device, Operation, Queue};
use crate::runtime::Runtime;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const BLOCK: u64 = BLOCK_BYTES as u64;

/// Signatures lie this near to the ends. The last place for LUKS2's second header is at 4 MiB.
const HEAD_BYTES: u64 = 4 * MIB + BLOCK;
const TAIL_BYTES: u64 = MIB;

pub const QOSFS_VOLUME: &str = "a qosfs volume";
const QOSFS_MAGIC: &[u8] = b"qosfs\0\r\n";
const RAID_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const RAID_MEMBER: &str = "a member of a RAID array";
const GPT: &str = "a GPT partition table";

/// What a device holds if these bytes are at any of these offsets. Short and shared magic numbers
/// come last, so that the most telling match names the content.
const SIGNATURES: &[(&str, &[u8], &[u64])] = &[
    (QOSFS_VOLUME, QOSFS_MAGIC, &[0]),
    (RAID_MEMBER, RAID_MAGIC, &[0, 4 * KIB]),
    ("a LUKS encrypted volume", b"LUKS\xba\xbe", &[0]),
    ("a BitLocker encrypted volume", b"-FVE-FS-", &[3]),
    ("an LVM physical volume", b"LABELONE", &[0, 512, 1024, 1536]),
    ("a Ceph OSD", b"bluestore block device", &[0]),
    ("a bcache device", b"\xc6\x85\x73\xf6", &[4 * KIB + 24]),
    ("a swap area", b"SWAPSPACE2", &[4086, 16374, 65526]),
    ("a hibernation image", b"S1SUSPEND", &[4086, 16374, 65526]),
    ("a QCOW disk image", b"QFI\xfb", &[0]),
    ("a VMDK disk image", b"KDMV", &[0]),
    ("a VHDX disk image", b"vhdxfile", &[0]),
    ("an XFS file system", b"XFSB", &[0]),
    ("a Btrfs file system", b"_BHRfS_M", &[64 * KIB + 64]),
    ("an NTFS file system", b"NTFS    ", &[3]),
    ("an exFAT file system", b"EXFAT   ", &[3]),
    ("a ReFS file system", b"ReFS", &[3]),
    ("a FAT file system", b"FAT32   ", &[82]),
    ("a FAT file system", b"FAT1", &[54]),
    ("an F2FS file system", b"\x10\x20\xf5\xf2", &[KIB]),
    ("an EROFS file system", b"\xe2\xe1\xf5\xe0", &[KIB]),
    ("a SquashFS file system", b"hsqs", &[0]),
    ("a cramfs file system", b"\x45\x3d\xcd\x28", &[0, 512]),
    ("an APFS container", b"NXSB", &[32]),
    ("a JFS file system", b"JFS1", &[32 * KIB]),
    ("a ReiserFS file system", b"ReIsEr", &[64 * KIB + 52]),
    ("an OCFS2 file system", b"OCFSV2", &[KIB, 2048, 4096, 8192]),
    ("a GFS2 file system", b"\x01\x16\x19\x70", &[64 * KIB]),
    ("a UFS file system", b"\x54\x19\x01\x00", &[8 * KIB + 1372]),
    ("a UFS file system", b"\x19\x01\x54\x19", &[64 * KIB + 1372]),
    ("an ISO 9660 file system", b"CD001", &[32 * KIB + 1]),
    ("a UDF file system", b"BEA01", &[32 * KIB + 1]),
    (GPT, b"EFI PART", &[512, 4 * KIB]),
    ("an ext2, ext3 or ext4 file system", b"\x53\xef", &[1080]),
    ("an HFS+ file system", b"H+\x00\x04", &[KIB]),
    ("an HFS+ file system", b"HX\x00\x05", &[KIB]),
    ("a NILFS2 file system", b"\x34\x34", &[KIB + 6]),
    ("a Minix file system", b"\x7f\x13", &[KIB + 16]),
    ("a Minix file system", b"\x8f\x13", &[KIB + 16]),
    ("a Minix file system", b"\x68\x24", &[KIB + 16]),
    ("a Minix file system", b"\x78\x24", &[KIB + 16]),
    ("a Minix file system", b"\x5a\x4d", &[KIB + 24]),
    ("a DOS partition table or boot sector", b"\x55\xaa", &[510]),
    // The second superblock outlives partitioning, so it counts only if nothing else does.
    (QOSFS_VOLUME, QOSFS_MAGIC, &[MIB - BLOCK]),
];

/// Names the file system, partition table or the like that the device holds, as in "holds …".
pub fn foreign_content(device: &dyn Device) -> io::Result<Option<&'static str>> {
    let ends = Ends::read(device)?;
    let size = device.size_bytes();
    let from_end = |bytes, alignment: u64| size.saturating_sub(bytes) / alignment * alignment;
    // RAID metadata of versions 1.0 and 0.90, and the backup of a GPT, are at the end.
    let raid_places = [from_end(8 * KIB, 4 * KIB), from_end(64 * KIB, 64 * KIB)];
    let gpt_places = [from_end(512, 512), from_end(BLOCK, BLOCK)];
    // Any slot of the ring of uberblocks in the first label may be the one in use.
    let zfs_places: Vec<_> = (128..256).map(|slot| slot * KIB).collect();
    let computed: [(&str, &[u8], &[u64]); 3] = [
        (RAID_MEMBER, RAID_MAGIC, &raid_places),
        (GPT, b"EFI PART", &gpt_places),
        ("a ZFS pool", b"\x0c\xb1\xba\0\0\0\0\0", &zfs_places),
    ];
    let mut signatures = computed.iter().chain(SIGNATURES);
    let found = signatures.find(|(_, magic, places)| places.iter().any(|&at| ends.has(at, magic)));
    Ok(found.map(|(content, ..)| *content))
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
        if bytes[..] != zeros {
            let (offset, pieces) = (*offset, vec![zeros]);
            ends.queue.run(Operation::Write {
                offset,
                pieces,
                through: false,
            })?;
        }
    }
    ends.queue.run(Operation::Flush).map(drop)
}

/// The first and last bytes of a device.
struct Ends {
    queue: Box<dyn Queue>,
    pieces: Vec<(u64, AlignedBuffer)>,
}

impl Ends {
    fn read(device: &dyn Device) -> io::Result<Self> {
        let queue = device.queue(&Runtime::threaded(0)?)?;
        let size = device.size_bytes() / BLOCK * BLOCK;
        let head = 0..size.min(HEAD_BYTES);
        let tail = size.saturating_sub(TAIL_BYTES).max(head.end)..size;
        let mut pieces = Vec::new();
        for end in [head, tail] {
            for offset in end.clone().step_by(MIB as usize) {
                let buffers = vec![AlignedBuffer::recycled(MIB.min(end.end - offset) as usize)];
                if let Operation::Read { buffers, .. } =
                    queue.run(Operation::Read { offset, buffers })?
                {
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

    const SIZE: u64 = 16 * MIB;

    #[test]
    fn signatures_at_either_end_are_named_and_then_wiped() {
        let cases: [(u64, &[u8], &str); 5] = [
            (0x438, &0xef53_u16.to_le_bytes(), "ext4"),
            (0x1_0040, b"_BHRfS_M", "Btrfs"),
            (0x2_1000, &0x00ba_b10c_u64.to_le_bytes(), "ZFS"),
            (SIZE - 512, b"EFI PART", "GPT"),
            (SIZE - 8192, &0xa92b_4efc_u32.to_le_bytes(), "RAID"),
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
