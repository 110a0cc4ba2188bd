//! A process that carries out operations in one directory, with the rights of one kind of user.

use std::fs::{self, File, FileTimes, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use memmap2::{Advice, MmapMut, MmapOptions};
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_RANDOM, posix_fadvise};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Whence, lseek, setgid, setgroups, setuid};
use twox_hash::XxHash3_64;

use super::operation::{BLOCK, FILES, MOST_BYTES, OWNER, Operation, Step, Way};
use crate::harness::{Aio, PATIENCE, Tenant, aligned};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Root,
    /// Without `CAP_FSETID` and `CAP_SYS_ADMIN`, as in a container.
    WeakRoot,
    NamespaceRoot,
    User(u32),
    /// It has `CAP_FSETID` and `CAP_FOWNER`.
    StrongUser(u32),
}

/// Numbers that describe the result, or an errno.
pub type Outcome = Result<Vec<u64>, i32>;

pub struct Worker {
    connection: BufReader<UnixStream>,
    tenant: Tenant,
}

impl Worker {
    /// Read-ahead and long writes make large pages, and ext4 allocates all of one at a store into it.
    /// A worker without `large_pages` avoids both.
    pub fn start(role: Role, directory: &Path, large_pages: bool) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let socket = scratch.path().join("socket");
        let listener = UnixListener::bind(&socket).unwrap();
        let tenant = Tenant::start("worker", || {
            std::env::set_current_dir(directory).unwrap();
            if role == Role::NamespaceRoot {
                unshare(CloneFlags::CLONE_NEWUSER).unwrap();
            }
            serve(UnixStream::connect(&socket).unwrap(), role, large_pages);
        });
        let (mut connection, _) = listener.accept().unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        for map in ["uid_map", "gid_map"] {
            if role == Role::NamespaceRoot {
                let path = format!("/proc/{}/{map}", tenant.pid());
                fs::write(path, format!("0 {OWNER} 2")).unwrap();
            }
        }
        writeln!(connection, "begin").unwrap();
        let connection = BufReader::new(connection);
        Self { connection, tenant }
    }

    pub fn carry_out(&mut self, seed: u64) -> Outcome {
        writeln!(self.connection.get_mut(), "{seed}").unwrap();
        let mut line = String::new();
        self.connection.read_line(&mut line).unwrap();
        serde_json::from_str(&line).expect("the worker has died")
    }

    pub fn finish(self) {
        drop(self.connection);
        self.tenant.succeeds();
    }
}

fn serve(connection: UnixStream, role: Role, large_pages: bool) {
    let mut lines = BufReader::new(&connection).lines().map(Result::unwrap);
    lines.next();
    take_on(role);
    let mut files = Files {
        mappings: Default::default(),
        aio: Aio::new(),
        large_pages,
        first_id: if role == Role::NamespaceRoot {
            OWNER
        } else {
            0
        },
    };
    for seed in lines.map(|line| line.parse().unwrap()) {
        let outcome = files.carry_out(seed);
        let outcome: Outcome = outcome.map_err(|error| error.raw_os_error().unwrap());
        let line = serde_json::to_string(&outcome).unwrap() + "\n";
        (&connection).write_all(line.as_bytes()).unwrap();
    }
}

fn take_on(role: Role) {
    let [fowner, fsetid, sys_admin] = [3, 4, 21].map(|capability| 1u32 << capability);
    let (id, capabilities) = match role {
        Role::Root | Role::NamespaceRoot => (0, None),
        Role::WeakRoot => (0, Some(!(fsetid | sys_admin))),
        Role::User(id) => (id, Some(0)),
        Role::StrongUser(id) => (id, Some(fsetid | fowner)),
    };
    nix::sys::prctl::set_keepcaps(true).unwrap();
    setgroups(&[]).unwrap();
    setgid(id.into()).unwrap();
    setuid(id.into()).unwrap();
    if let Some(wanted) = capabilities {
        // The version and this process; then the effective, permitted and inheritable sets, twice.
        let (header, mut sets) = ([0x2008_0522u32, 0], [0u32; 6]);
        // SAFETY: both arrays have the size that the version implies.
        Errno::result(unsafe { libc::syscall(libc::SYS_capget, &header, &mut sets) }).unwrap();
        sets[0] = sets[1] & wanted;
        // SAFETY: as above.
        Errno::result(unsafe { libc::syscall(libc::SYS_capset, &header, &sets) }).unwrap();
    }
}

struct Files {
    mappings: [Option<MmapMut>; FILES],
    aio: Aio,
    large_pages: bool,
    /// What the id 0 in this process's user namespace is outside it.
    first_id: u32,
}

impl Files {
    fn carry_out(&mut self, seed: u64) -> io::Result<Vec<u64>> {
        use Operation::*;
        let Step { file, operation } = Step::from_seed(seed);
        let name = file.to_string();
        let for_writing = |flags| self.open(file, libc::O_WRONLY | flags);
        match operation {
            Read(way, bytes) => return self.transfer(file, way, bytes, None, 0),
            ReadWithoutAtime(bytes) => {
                return self.transfer(file, Way::Direct, bytes, None, libc::O_NOATIME);
            }
            Write(way, bytes) => return self.transfer(file, way, bytes, Some(seed), 0),
            Append(len) => for_writing(libc::O_APPEND)?.write_all(&vec![1; len])?,
            Truncate(len) => for_writing(0)?.set_len(len as u64)?,
            OpenTruncating => drop(for_writing(libc::O_TRUNC)?),
            Allocate(mode, bytes) => {
                let (file, start, len) = (for_writing(0)?, bytes.start as i64, bytes.len() as i64);
                // SAFETY: the call takes integers.
                Errno::result(unsafe { libc::fallocate(file.as_raw_fd(), mode, start, len) })?;
            }
            FindData(offset) => return data_blocks(&File::open(name)?, offset as i64),
            Sync => File::open(name)?.sync_all()?,
            Unmap => self.mappings[file] = None,
            SetTimes(seconds) => {
                let time = |seconds| UNIX_EPOCH + Duration::new(seconds, 123_456_789);
                let times = FileTimes::new().set_accessed(time(seconds + 1));
                File::open(name)?.set_times(times.set_modified(time(seconds)))?;
            }
            SetMode(mode) => fs::set_permissions(name, Permissions::from_mode(mode))?,
            SetOwner(uid, gid) => {
                let inside = |id: Option<u32>| id.map(|id| id - self.first_id);
                std::os::unix::fs::chown(name, inside(uid), inside(gid))?;
            }
            SetAcl => xattr::set(name, "system.posix_acl_access", &acl_for_everybody())?,
            ListXattrs => return Ok(vec![xattr::list(name)?.count() as u64]),
        }
        Ok(Vec::new())
    }

    fn open(&self, file: usize, flags: i32) -> io::Result<File> {
        let (mut options, access) = (File::options(), flags & libc::O_ACCMODE);
        options.read(access != libc::O_WRONLY);
        options.write(access != libc::O_RDONLY);
        let file = options.custom_flags(flags).open(file.to_string())?;
        if !self.large_pages {
            posix_fadvise(&file, 0, 0, POSIX_FADV_RANDOM)?;
        }
        Ok(file)
    }

    /// Writes the bytes that follow from `content`, or else reads. Gives their number and their hash.
    fn transfer(
        &mut self,
        index: usize,
        way: Way,
        bytes: Range<usize>,
        content: Option<u64>,
        flags: i32,
    ) -> io::Result<Vec<u64>> {
        let (mut buffer, offset) = (aligned(bytes.len()), bytes.start as u64);
        if let Some(seed) = content {
            fastrand::Rng::with_seed(seed).fill(&mut buffer);
        }
        let writes = content.is_some();
        let access = if writes { libc::O_RDWR } else { libc::O_RDONLY };
        let file = match way {
            Way::Buffered => self.open(index, access | flags)?,
            Way::Direct | Way::Asynchronous => self.open(index, access | flags | libc::O_DIRECT)?,
            Way::Mapped => self.open(index, libc::O_RDONLY)?,
        };
        let len = match way {
            Way::Buffered if writes && !self.large_pages => {
                let pieces = buffer.chunks(BLOCK).zip((offset..).step_by(BLOCK));
                let written = pieces.map(|(piece, offset)| file.write_at(piece, offset));
                written.sum::<io::Result<_>>()?
            }
            Way::Buffered | Way::Direct if writes => file.write_at(&buffer, offset)?,
            Way::Buffered | Way::Direct => file.read_at(&mut buffer, offset)?,
            Way::Asynchronous => (self.aio).transfer(&file, &mut buffer, offset, writes, || {})?,
            Way::Mapped => {
                let size = file.metadata()?.len() as usize;
                let mapped = &mut self.mapping(index)?[bytes.start.min(size)..bytes.end.min(size)];
                let buffer = &mut buffer[..mapped.len()];
                match writes {
                    true => mapped.copy_from_slice(buffer),
                    false => buffer.copy_from_slice(mapped),
                }
                mapped.len()
            }
        };
        Ok(vec![len as u64, XxHash3_64::oneshot(&buffer[..len])])
    }

    fn mapping(&mut self, index: usize) -> io::Result<&mut MmapMut> {
        if self.mappings[index].is_none() {
            let file = self.open(index, libc::O_RDWR)?;
            // SAFETY: only one worker runs at a time, and it stays within the file's size.
            let mapping = unsafe { MmapOptions::new().len(MOST_BYTES).map_mut(&file) }?;
            if !self.large_pages {
                mapping.advise(Advice::Random)?;
            }
            self.mappings[index] = Some(mapping);
        }
        Ok(self.mappings[index].as_mut().unwrap())
    }
}

fn data_blocks(file: &File, mut offset: i64) -> io::Result<Vec<u64>> {
    let mut blocks = Vec::new();
    loop {
        let start = match lseek(file, offset, Whence::SeekData) {
            Err(Errno::ENXIO) => return Ok(blocks),
            start => start?,
        };
        offset = lseek(file, start, Whence::SeekHole)?;
        blocks.extend(start as u64 / BLOCK as u64..(offset as u64).div_ceil(BLOCK as u64));
    }
}

/// A version, and then a tag, rights and an id for the owner, the group, the mask and the others.
fn acl_for_everybody() -> Vec<u8> {
    let entries = [0x01u16, 0x04, 0x10, 0x20].map(|tag| [tag, 7, u16::MAX, u16::MAX]);
    let fields = [2, 0].into_iter().chain(entries.into_iter().flatten());
    fields.flat_map(u16::to_le_bytes).collect()
}
