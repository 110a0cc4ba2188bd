//! Linux's native asynchronous I/O, which libaio wraps and databases use.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use memmap2::MmapMut;
use nix::errno::Errno;

const READ: u16 = 0;
const WRITE: u16 = 1;

/// Zeroed memory that is aligned for direct I/O.
pub fn aligned(len: usize) -> MmapMut {
    MmapMut::map_anon(len).unwrap()
}

/// It lasts until the process ends, so it is for tenants.
pub struct Aio(libc::c_ulong);

impl Aio {
    pub fn new() -> Self {
        Self::with_room_for(1)
    }

    pub fn with_room_for(requests: usize) -> Self {
        let mut context = 0;
        // SAFETY: the kernel writes one integer.
        Errno::result(unsafe { libc::syscall(libc::SYS_io_setup, requests, &raw mut context) })
            .unwrap();
        Self(context)
    }

    /// Submits one read or write, calls `meanwhile`, and waits.
    pub fn transfer(
        &self,
        file: &File,
        bytes: &mut [u8],
        offset: u64,
        writes: bool,
        meanwhile: impl FnOnce(),
    ) -> io::Result<usize> {
        // SAFETY: the bytes are borrowed until the request has completed.
        unsafe { self.submit(file, bytes, offset, writes) }?;
        meanwhile();
        self.wait()
    }

    /// # Safety
    /// The kernel uses `bytes` until `wait` has told of this request.
    pub unsafe fn submit(
        &self,
        file: &File,
        bytes: &mut [u8],
        offset: u64,
        writes: bool,
    ) -> io::Result<()> {
        // SAFETY: zeros are a valid request.
        let mut request: libc::iocb = unsafe { std::mem::zeroed() };
        request.aio_lio_opcode = if writes { WRITE } else { READ };
        (request.aio_fildes, request.aio_offset) = (file.as_raw_fd() as u32, offset as i64);
        (request.aio_buf, request.aio_nbytes) = (bytes.as_mut_ptr() as u64, bytes.len() as u64);
        let requests = [&raw mut request];
        // SAFETY: the kernel copies the request.
        Errno::result(unsafe { libc::syscall(libc::SYS_io_submit, self.0, 1, &requests) })?;
        Ok(())
    }

    /// The outcome of the next request that completes.
    pub fn wait(&self) -> io::Result<usize> {
        let mut event = [0i64; 4];
        let forever = std::ptr::null::<libc::timespec>();
        // SAFETY: an event is four integers, of which the third is the result.
        let wait =
            unsafe { libc::syscall(libc::SYS_io_getevents, self.0, 1, 1, &mut event, forever) };
        assert_eq!(Errno::result(wait), Ok(1));
        usize::try_from(event[2]).map_err(|_| io::Error::from_raw_os_error(-event[2] as i32))
    }
}
