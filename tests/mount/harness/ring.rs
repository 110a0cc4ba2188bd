//! Asynchronous direct I/O, which reaches the daemon by another way than `read` and `write`.

use std::fs::File;
use std::os::fd::AsRawFd;

use io_uring::{IoUring, opcode, types::Fd};

const BLOCK: usize = 4096;

/// Reads or writes all blocks of `bytes` at once, one request each, and waits for them.
pub fn transfer_at_once(file: &File, bytes: &mut [u8], writes: bool) {
    let (file, count) = (Fd(file.as_raw_fd()), bytes.len() / BLOCK);
    let mut ring = IoUring::new(count as u32).unwrap();
    for (index, block) in bytes.chunks_mut(BLOCK).enumerate() {
        let (start, offset) = (block.as_mut_ptr(), (index * BLOCK) as u64);
        let entry = match writes {
            true => opcode::Write::new(file, start, BLOCK as u32)
                .offset(offset)
                .build(),
            false => opcode::Read::new(file, start, BLOCK as u32)
                .offset(offset)
                .build(),
        };
        // SAFETY: `bytes` is borrowed until every request has completed.
        unsafe { ring.submission().push(&entry) }.unwrap();
    }
    while ring.completion().len() < count {
        drop(ring.submit_and_wait(count));
    }
    assert!(ring.completion().all(|done| done.result() == BLOCK as i32));
}
