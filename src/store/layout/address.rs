//! Where a block is.

use std::ops::{Add, Range, Sub};

use super::BLOCK;

pub const MAX_DEVICES: usize = 64;
const DEVICE_SHIFT: u32 = 48;
pub const MAX_DEVICE_BLOCKS: u64 = (1 << 36) - 1;

/// A device's slot in the volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub u16);

/// A device and a block on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u64);

/// Consecutive blocks of one device.
pub type Span = Range<Address>;

impl Address {
    pub fn new(device: DeviceId, block: u64) -> Self {
        Self(u64::from(device.0) << DEVICE_SHIFT | block)
    }

    pub fn device(self) -> DeviceId {
        DeviceId((self.0 >> DEVICE_SHIFT) as u16)
    }

    pub fn block(self) -> u64 {
        self.0 & ((1 << DEVICE_SHIFT) - 1)
    }

    pub fn byte_offset(self) -> u64 {
        self.block() * BLOCK
    }

    pub fn span(self, blocks: u64) -> Span {
        self..self + blocks
    }
}

/// Saturates, because an address read from a device can be anything.
impl Add<u64> for Address {
    type Output = Self;
    fn add(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }
}

impl Sub for Address {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "block {} of device {}",
            self.block(),
            self.device().0
        )
    }
}

pub fn blocks_in(span: &Span) -> u64 {
    span.end.0.saturating_sub(span.start.0)
}

/// What two ranges have in common, which may be empty.
pub fn overlap<T: Ord + Copy>(a: &Range<T>, b: &Range<T>) -> Range<T> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// Joins neighbours among single blocks, in the order given.
pub fn spans_of(blocks: impl IntoIterator<Item = Address>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for block in blocks {
        match spans.last_mut() {
            Some(last) if last.end == block => last.end = block + 1,
            _ => spans.push(block.span(1)),
        }
    }
    spans
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceSet(u64);

impl DeviceSet {
    pub fn insert(&mut self, device: DeviceId) {
        self.0 |= 1 << device.0;
    }

    pub fn contains(self, device: DeviceId) -> bool {
        self.0.unbounded_shr(device.0.into()) & 1 != 0
    }
}
