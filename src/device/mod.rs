//! What a volume is stored on.

mod buffer;

pub use buffer::AlignedBuffer;

/// The unit of all device I/O: offsets, lengths and memory are aligned to it.
pub const BLOCK_BYTES: usize = 4096;

pub trait Device: Send + Sync + 'static {
    /// The device as the user named it.
    fn name(&self) -> &str;
    /// The size now, which may have grown since the device was opened.
    fn size_bytes(&self) -> u64;
}
