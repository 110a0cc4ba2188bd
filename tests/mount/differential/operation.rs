//! The operations, each of which follows from a seed.

use std::ops::Range;

use fastrand::Rng;

pub const FILES: usize = 3;
pub const BLOCK: usize = 4096;
/// More than one of the kernel's requests can carry.
pub const MOST_BYTES: usize = 320 * BLOCK;
pub const OWNER: u32 = 60_100;
/// The last of them has no name in the worker's user namespace.
pub const IDS: [u32; 3] = [OWNER, OWNER + 1, OWNER + 2];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Buffered,
    Direct,
    Asynchronous,
    /// The mapping stays from one operation to the next.
    Mapped,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Read(Way, Range<usize>),
    ReadWithoutAtime(Range<usize>),
    Write(Way, Range<usize>),
    Append(usize),
    Truncate(usize),
    OpenTruncating,
    Allocate(i32, Range<usize>),
    /// Lists the blocks that `SEEK_DATA` and `SEEK_HOLE` call data, from an offset on.
    FindData(usize),
    Sync,
    Unmap,
    SetTimes(u64),
    SetMode(u32),
    SetOwner(Option<u32>, Option<u32>),
    SetAcl,
    ListXattrs,
}

pub struct Step {
    pub file: usize,
    pub operation: Operation,
}

impl Step {
    pub fn from_seed(seed: u64) -> Self {
        use Operation::*;
        let mut rng = Rng::with_seed(seed);
        let way = rng.choice([Way::Buffered, Way::Direct, Way::Asynchronous, Way::Mapped]);
        let way = way.unwrap();
        let is_direct = matches!(way, Way::Direct | Way::Asynchronous);
        let bytes = range(&mut rng, is_direct);
        let operation = match rng.u32(..100) {
            0..18 => Read(way, bytes),
            18..20 => ReadWithoutAtime(range(&mut rng, true)),
            20..48 => Write(way, bytes),
            48..50 => Append(rng.usize(1..2 * BLOCK)),
            50..56 => Truncate(bytes.end),
            56 => OpenTruncating,
            57..68 => Allocate(rng.choice(ALLOCATIONS).unwrap(), bytes),
            68..74 => FindData(bytes.start / 4),
            74..77 => Sync,
            77..79 => Unmap,
            79..87 => SetTimes(rng.u64(..1_000_000)),
            87..94 => SetMode(rng.choice(MODES).unwrap()),
            94 => SetOwner(rng.choice(IDS), None),
            95 => SetOwner(None, rng.choice(IDS)),
            96 => SetOwner(rng.choice(IDS), rng.choice(IDS)),
            97..99 => SetAcl,
            _ => ListXattrs,
        };
        let file = rng.usize(..FILES);
        Self { file, operation }
    }
}

const MODES: [u32; 7] = [0o666, 0o664, 0o6777, 0o4777, 0o2777, 0o2767, 0o6767];
const ALLOCATIONS: [i32; 6] = [
    0,
    libc::FALLOC_FL_KEEP_SIZE,
    libc::FALLOC_FL_ZERO_RANGE,
    libc::FALLOC_FL_ZERO_RANGE | libc::FALLOC_FL_KEEP_SIZE,
    libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
    libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
];

/// Mostly short, so that the files keep holes.
fn range(rng: &mut Rng, is_aligned: bool) -> Range<usize> {
    let longest = match rng.u32(..50) {
        0 => MOST_BYTES,
        1..10 => 40 * BLOCK,
        _ => 3 * BLOCK,
    };
    let unit = if is_aligned { BLOCK } else { 1 };
    let len = rng.usize(1..=longest / unit) * unit;
    let start = rng.usize(..=(MOST_BYTES - len) / unit) * unit;
    start..start + len
}
