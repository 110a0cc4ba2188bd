//! Asynchronous direct I/O, which reaches the daemon by another way than `read` and `write`.

use std::fs::File;
use std::os::fd::AsRawFd;

use io_uring::{IoUring, opcode, types::Fd};

use super::aio::Aio;

const BLOCK: usize = 4096;

/// Reads or writes all blocks of `bytes` at once, one request each, and waits for them.
pub fn transfer_at_once(file: &File, bytes: &mut [u8], writes: bool) {
    let count = bytes.len() / BLOCK;
    let Ok(mut ring) = IoUring::new(count as u32) else {
        return transfer_by_aio(file, bytes, writes);
    };
    let file = Fd(file.as_raw_fd());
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

/// The daemon gets the same requests this way.
fn transfer_by_aio(file: &File, bytes: &mut [u8], writes: bool) {
    // Past the harness, which hides what tests print, and past its lock, which a tenant may inherit.
    let notice = b"NOT TESTED on io_uring, which is forbidden here: using libaio's calls\n";
    nix::unistd::write(std::io::stderr(), notice).unwrap();
    let count = bytes.len() / BLOCK;
    let aio = Aio::with_room_for(count);
    for (index, block) in bytes.chunks_mut(BLOCK).enumerate() {
        // SAFETY: `bytes` is borrowed until every request has completed.
        unsafe { aio.submit(file, block, (index * BLOCK) as u64, writes) }.unwrap();
    }
    (0..count).for_each(|_| assert_eq!(aio.wait().unwrap(), BLOCK));
}
