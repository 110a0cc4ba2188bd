//! The magic numbers of what a device may hold, for Ceph images and for where libblkid is missing.

use crate::device::BLOCK_BYTES;

const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const BLOCK: u64 = BLOCK_BYTES as u64;

pub const QOSFS_VOLUME: &str = "a qosfs volume";
const QOSFS_MAGIC: &[u8] = b"qosfs\0\r\n";
const RAID_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const RAID_MEMBER: &str = "a member of a RAID array";
/// Its fourth byte tells the version.
const DRBD_MAGIC: &[u8] = b"\x83\x74\x02";
const GPT: &str = "a GPT partition table";
const SECTOR: u64 = 512;

/// What a device holds if these bytes are at any of these places.
type Signature<'a> = (&'static str, &'static [u8], &'a [u64]);

/// Places are offsets. Short and shared magic numbers come last, so that the most telling match
/// names the content.
const HEADERS: &[Signature] = &[
    (QOSFS_VOLUME, QOSFS_MAGIC, &[0]),
    (RAID_MEMBER, RAID_MAGIC, &[0, 4 * KIB]),
    ("a LUKS encrypted volume", b"LUKS\xba\xbe", &[0]),
    (
        "a LUKS encrypted volume",
        b"SKUL\xba\xbe",
        &[16 * KIB, 4 * MIB],
    ),
    ("a BitLocker encrypted volume", b"-FVE-FS-", &[3]),
    ("an LVM physical volume", b"LABELONE", &[0, 512, 1024, 1536]),
    ("a VDO volume", b"dmvdo001", &[0]),
    ("a member of a Stratis pool", b"!Stra0tis", &[516, 4612]),
    ("a VMFS volume", b"\x0d\xd0\x01\xc0", &[MIB]),
    ("a VMFS file system", b"\x5e\xf1\xab\x2f", &[2 * MIB]),
    ("a dm-integrity device", b"integrt\0", &[0]),
    ("a dm-verity hash device", b"verity\0\0", &[0]),
    ("a device-mapper readout", b"SnAp", &[0]),
    ("DRBD's metadata", DRBD_MAGIC, &[60]),
    ("an Oracle ASM disk", b"ORCLDISK", &[32]),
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
];

/// Places count sectors back from the end of the last whole one.
const TRAILERS: &[Signature] = &[
    (GPT, b"EFI PART", &[1, 8]),
    (
        "a member of an Intel RAID array",
        b"Intel Raid ISM Cfg",
        &[2, 16],
    ),
    // DDF, Adaptec, HighPoint, LSI, NVIDIA and Promise.
    (RAID_MEMBER, b"\xde\x11\xde\x11", &[1, 8, 257]),
    (RAID_MEMBER, b"\x37\xfc\x4d\x1e", &[1]),
    (RAID_MEMBER, b"\xf3\x16\x78\x5a", &[11]),
    (RAID_MEMBER, b"$XIDE$", &[1]),
    (RAID_MEMBER, b"NVIDIA", &[2]),
    (
        RAID_MEMBER,
        b"Promise Technology",
        &[16, 63, 255, 256, 399, 591, 675],
    ),
    (
        RAID_MEMBER,
        b"Promise Technology",
        &[735, 911, 951, 974, 991, 3087],
    ),
    ("a VHD disk image", b"conectix", &[1]),
];

/// Names the content of a device of `size` bytes, which `has` some bytes at an offset or not.
pub(super) fn find(size: u64, has: impl Fn(u64, &[u8]) -> bool) -> Option<&'static str> {
    let from_end = |bytes, alignment: u64| size.saturating_sub(bytes) / alignment * alignment;
    // Linux's RAID metadata of versions 1.0 and 0.90.
    let raid_places = [from_end(8 * KIB, 4 * KIB), from_end(64 * KIB, 64 * KIB)];
    let drbd_places = [BLOCK, SECTOR].map(|alignment| from_end(BLOCK, alignment) + 60);
    // Any slot of the ring of uberblocks in the first or the last label may be the one in use.
    let zfs_labels = [0, from_end(256 * KIB, 256 * KIB)].into_iter();
    let zfs_slots = |label| (128..256).map(move |slot| label + slot * KIB);
    let zfs_places: Vec<_> = zfs_labels.flat_map(zfs_slots).collect();
    let computed: [Signature; 3] = [
        (RAID_MEMBER, RAID_MAGIC, &raid_places),
        ("a DRBD device", DRBD_MAGIC, &drbd_places),
        ("a ZFS pool", b"\x0c\xb1\xba\0\0\0\0\0", &zfs_places),
    ];
    let search = |signatures: &[Signature], offset_of: &dyn Fn(u64) -> u64| {
        let mut signatures = signatures.iter();
        signatures
            .find(|(_, magic, places)| places.iter().any(|&at| has(offset_of(at), magic)))
            .map(|(content, ..)| *content)
    };
    // A member of a mirror starts with the file system on the mirror, so the end tells more.
    search(&computed, &|offset| offset)
        .or_else(|| search(TRAILERS, &|sectors| from_end(sectors * SECTOR, SECTOR)))
        .or_else(|| search(HEADERS, &|offset| offset))
}

/// Looks for qosfs's second superblock. Partitioning a device leaves that copy in place, so ask
/// only if nothing else was found.
pub(super) fn find_remains(has: impl Fn(u64, &[u8]) -> bool) -> Option<&'static str> {
    has(MIB - BLOCK, QOSFS_MAGIC).then_some(QOSFS_VOLUME)
}
