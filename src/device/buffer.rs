//! Memory aligned for direct I/O.
//!
//! It comes from whole pages and not from `malloc`, whose header in front of each aligned block
//! would double the memory that a cache of small buffers takes.

use std::alloc::{Layout, handle_alloc_error};
use std::num::NonZeroUsize;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::LazyLock;

use bytes::Bytes;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap_anonymous, munmap};
use nix::unistd::{SysconfVar, sysconf};
use parking_lot::Mutex;

/// The unit of all device I/O: offsets, lengths and memory are aligned to it.
pub const BLOCK_BYTES: usize = 4096;

/// The most memory that unused buffers keep.
const MAX_IDLE_BYTES: usize = 32 << 20;
/// Buffers up to this size are cut from mappings of this size. A larger one has its own.
const CHUNK_BYTES: usize = 4 << 20;
/// In a huge page, a buffer is one piece for the kernel to pin and for the device to transfer. But
/// such a page backs its unused parts too, so only the few sizes that streams use get them.
const LEAST_HUGE_BYTES: usize = 512 << 10;

static SPARE: Mutex<SpareBuffers> = Mutex::new(SpareBuffers::new());
static PAGE_BYTES: LazyLock<usize> = LazyLock::new(|| {
    let page = sysconf(SysconfVar::PAGE_SIZE).ok().flatten();
    BLOCK_BYTES.max(page.expect("Linux tells its page size") as usize)
});

#[cfg(test)]
thread_local! {
    static BYTES_HANDED_OUT: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

pub struct AlignedBuffer {
    pages: Pages,
    len: usize,
}

impl AlignedBuffer {
    /// A buffer that may hold the bytes of an earlier use: the caller overwrites all of it.
    pub fn recycled(len: usize) -> Self {
        #[cfg(test)]
        BYTES_HANDED_OUT.set(Self::bytes_handed_out() + len);
        let bytes = len.max(1).next_multiple_of(*PAGE_BYTES);
        let pages = if bytes > CHUNK_BYTES {
            Pages::map(bytes, bytes)
        } else {
            SPARE.lock().take(bytes)
        };
        Self { pages, len }
    }

    /// To this thread, so far.
    #[cfg(test)]
    pub fn bytes_handed_out() -> usize {
        BYTES_HANDED_OUT.get()
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::recycled(len);
        // SAFETY: the buffer owns `len` bytes. Unlike `fill`, this is fast in a debug build too.
        unsafe { buffer.as_mut_ptr().write_bytes(0, len) };
        buffer
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::recycled(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for AlignedBuffer {
    fn drop(&mut self) {
        let pages = Pages { ..self.pages };
        if pages.bytes > CHUNK_BYTES {
            // SAFETY: the mapping is this buffer's alone. Failing to unmap it only leaks it.
            let _ = unsafe { munmap(pages.start.cast(), pages.bytes) };
            return;
        }
        let mut surplus = SPARE.lock().give_back(pages);
        while let Some(pages) = surplus {
            pages.release_memory();
            surplus = SPARE.lock().give_back_released(pages);
        }
    }
}

impl Deref for AlignedBuffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        // SAFETY: the pages are mapped, initialised by the kernel, and this buffer's alone.
        unsafe { std::slice::from_raw_parts(self.pages.start.as_ptr(), self.len) }
    }
}

impl DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.pages.start.as_ptr(), self.len) }
    }
}

impl AsRef<[u8]> for AlignedBuffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Mapped pages that have one owner.
struct Pages {
    start: NonNull<u8>,
    bytes: usize,
}

// SAFETY: this is plain memory with one owner, like a `Box<[u8]>`.
unsafe impl Send for Pages {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    /// Pages that will be cut into buffers of `buffer_bytes`.
    fn map(bytes: usize, buffer_bytes: usize) -> Self {
        let len = NonZeroUsize::new(bytes).expect("at least one page");
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let Ok(start) = (unsafe { mmap_anonymous(None, len, access, flags) }) else {
            handle_alloc_error(Layout::array::<u8>(bytes).expect("a buffer's size fits an isize"));
        };
        let advice = match buffer_bytes >= LEAST_HUGE_BYTES && buffer_bytes.is_power_of_two() {
            true => MmapAdvise::MADV_HUGEPAGE,
            false => MmapAdvise::MADV_NOHUGEPAGE,
        };
        // SAFETY: the advice changes no contents.
        let _ = unsafe { madvise(start, bytes, advice) };
        let start = start.cast();
        Self { start, bytes }
    }

    fn split(self, bytes: usize) -> impl Iterator<Item = Self> {
        (0..self.bytes / bytes).rev().map(move |index| Self {
            // SAFETY: the piece lies within the mapping.
            start: unsafe { self.start.add(index * bytes) },
            bytes,
        })
    }

    /// Hands the memory to the kernel and keeps the addresses.
    fn release_memory(&self) {
        // SAFETY: nothing refers to the contents. If the call fails, they just stay.
        let _ = unsafe { madvise(self.start.cast(), self.bytes, MmapAdvise::MADV_DONTNEED) };
    }
}

/// Unused buffers, on one shelf for each number of pages.
struct SpareBuffers {
    shelves: Vec<Shelf>,
    idle_bytes: usize,
    /// Shelves give up memory in turn, so that sizes that are out of use do not keep it all.
    next_to_trim: usize,
}

#[derive(Default)]
struct Shelf {
    resident: Vec<Pages>,
    released: Vec<Pages>,
}

impl SpareBuffers {
    const fn new() -> Self {
        Self {
            shelves: Vec::new(),
            idle_bytes: 0,
            next_to_trim: 0,
        }
    }

    fn shelf(&mut self, bytes: usize) -> &mut Shelf {
        let index = bytes / *PAGE_BYTES;
        if index >= self.shelves.len() {
            self.shelves.resize_with(index + 1, Shelf::default);
        }
        &mut self.shelves[index]
    }

    fn take(&mut self, bytes: usize) -> Pages {
        let shelf = self.shelf(bytes);
        if let Some(pages) = shelf.resident.pop() {
            self.idle_bytes -= bytes;
            return pages;
        }
        if shelf.released.is_empty() {
            shelf
                .released
                .extend(Pages::map(CHUNK_BYTES, bytes).split(bytes));
        }
        shelf.released.pop().expect("a chunk holds a buffer")
    }

    /// Gives pages whose memory the caller must release, if too much of it is idle.
    fn give_back(&mut self, pages: Pages) -> Option<Pages> {
        self.idle_bytes += pages.bytes;
        self.shelf(pages.bytes).resident.push(pages);
        self.surplus()
    }

    fn give_back_released(&mut self, pages: Pages) -> Option<Pages> {
        self.shelf(pages.bytes).released.push(pages);
        self.surplus()
    }

    fn surplus(&mut self) -> Option<Pages> {
        while self.idle_bytes > MAX_IDLE_BYTES {
            if let Some(pages) = self.shelves[self.next_to_trim].resident.pop() {
                self.idle_bytes -= pages.bytes;
                return Some(pages);
            }
            self.next_to_trim = (self.next_to_trim + 1) % self.shelves.len();
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_do_not_overlap() {
        let lens = [0, 1, 4096, 4096, 4097, 1 << 20, 1 << 20, CHUNK_BYTES + 1];
        let contents = lens.iter().zip(1..).map(|(&len, byte)| vec![byte; len]);
        let buffers: Vec<_> = contents
            .map(|content| (AlignedBuffer::copy_of(&content), content))
            .collect();
        for (buffer, content) in &buffers {
            assert_eq!(buffer.as_ptr().addr() % BLOCK_BYTES, 0);
            assert!(buffer[..] == content[..]);
        }
    }

    #[test]
    fn a_zeroed_buffer_shows_nothing_of_an_earlier_use() {
        drop(AlignedBuffer::copy_of(&[7; 77 * BLOCK_BYTES]));
        assert!(AlignedBuffer::zeroed(77 * BLOCK_BYTES)[..] == [0; 77 * BLOCK_BYTES]);
    }

    #[test]
    fn the_pool_reuses_memory_and_keeps_a_bounded_amount() {
        let mut spare = SpareBuffers::new();
        let taken: Vec<_> = (0..40).map(|_| spare.take(1 << 20)).collect();
        let surplus = taken.into_iter().filter_map(|pages| spare.give_back(pages));
        assert_eq!(surplus.count(), 8);
        assert_eq!(spare.idle_bytes, MAX_IDLE_BYTES);
        spare.take(1 << 20);
        assert_eq!(spare.idle_bytes, MAX_IDLE_BYTES - (1 << 20));
    }
}
