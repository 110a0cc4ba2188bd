//! Hands each of the kernel's requests to a [`Call`], and replies whenever that ends.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use fuser::*;

use super::call::Call;
use super::errno::Result;
use super::host::Host;
use super::negotiate::negotiate;
use super::pseudo_files::ioctl_number;
use super::recheck;
use super::reply::Reply;
use super::request::{Name, Route, Target};
use super::requests::{attributes, data, listing, locks, names, open};
use super::server::Server;
use super::turns::Arrival;
use crate::backend::{self, Backend, Changes, InodeId, Kind, NewInode};
use crate::classify::Caller;
use crate::runtime::lending_this_thread;

pub struct Adapter<H: Host> {
    server: Arc<Server<H::Backend>>,
    host: Arc<H>,
    /// The kernel's number for the last FORGET.
    last_forget: AtomicU64,
}

enum Queueing {
    /// With the data that the request holds while it waits.
    InTurn { data_bytes: u32 },
    /// For the write-back of mapped pages, which later requests count on having arrived.
    AtOnce,
}

const IN_TURN: Queueing = Queueing::InTurn { data_bytes: 0 };

impl<H: Host> Adapter<H> {
    pub fn new(server: Arc<Server<H::Backend>>, host: Arc<H>) -> Self {
        Self {
            server,
            host,
            last_forget: AtomicU64::new(0),
        }
    }

    /// Starts `work` on this thread, unless its class has to wait for its turn. If the work has to
    /// wait, the thread is free for the next request. `end` gets the outcome.
    ///
    /// Tens of thousands of requests may be waiting, and each further level of `async` would hold
    /// another copy of their arguments.
    fn start<T, Work: Future<Output = Result<T>> + Send>(
        &self,
        request: &Request,
        queueing: Queueing,
        work: impl FnOnce(Call<H::Backend>) -> Work + Send + 'static,
        end: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        // The ids are only missing on an id-mapped mount, which is not negotiated.
        let Some((uid, gid)) = request.uid().zip(request.gid()) else {
            return end(Err(Errno::EACCES.into()));
        };
        let (server, tid) = (self.server.clone(), request.pid());
        let serve = async move {
            let call = match Call::begin(&server, Caller { uid, gid, tid }).await {
                Ok(call) => call,
                Err(refusal) => return end(Err(refusal)),
            };
            let class = call.identity.likely_class();
            let arrival = match queueing {
                Queueing::InTurn { data_bytes } => Some(Arrival {
                    class,
                    tid,
                    data_bytes,
                }),
                Queueing::AtOnce => None,
            };
            server.turns.take(arrival, pin!(work(call)), end).await;
        };
        self.then_poll(|| self.server.runtime().run_here(serve));
    }

    /// Replies with what `work` gives, for a request that brings little data.
    fn serve<R: Reply, Work>(
        &self,
        request: &Request,
        reply: R,
        work: impl FnOnce(Call<H::Backend>) -> Work + Send + 'static,
    ) where
        Work: Future<Output = Result<R::Answer>> + Send,
    {
        self.start(request, IN_TURN, work, self.sender(reply));
    }

    fn sender<R: Reply>(&self, reply: R) -> impl FnOnce(Result<R::Answer>) + use<H, R> {
        let cache = self.server.cache;
        move |outcome| reply.send(outcome, cache)
    }

    fn is_foreign(&self) -> bool {
        self.server.backend.foreign().is_some()
    }

    /// Like [`Adapter::serve`], for a request that a read-only backend would refuse.
    fn alter<R: Reply, Work>(
        &self,
        request: &Request,
        reply: R,
        work: impl FnOnce(Call<H::Backend>) -> Work + Send + 'static,
    ) where
        Work: Future<Output = Result<R::Answer>> + Send,
    {
        let lagging = self.lagging_host();
        self.serve(request, reply, |call| {
            after_catching_up(lagging, call, work)
        });
    }

    fn lagging_host(&self) -> Option<Arc<H>> {
        (self.host.may_have_missed_remount()).then(|| self.host.clone())
    }

    fn close(&self, reply: ReplyEmpty, release: impl FnOnce(&Server<H::Backend>)) {
        self.then_poll(|| {
            release(&self.server);
            reply.ok();
        });
    }

    fn then_poll(&self, serve: impl FnOnce()) {
        self.server.polling.around(&self.server.backend, serve);
    }
}

/// Like [`Adapter::serve`], for the functions that fill their reply themselves.
macro_rules! serve_listing {
    ($adapter:ident, $request:ident, $reply:ident, $method:ident($($argument:ident),*)) => {{
        let list = move |call| async move {
            match listing::$method(call, $($argument,)* &mut $reply).await {
                Ok(()) => $reply.ok(),
                Err(refusal) => $reply.error(refusal.0),
            }
            Ok(())
        };
        // If the call cannot begin, the reply is dropped, which answers EIO.
        $adapter.start($request, IN_TURN, list, drop);
    }};
}

async fn after_catching_up<H: Host, Work: Future>(
    lagging: Option<Arc<H>>,
    call: Call<H::Backend>,
    work: impl FnOnce(Call<H::Backend>) -> Work,
) -> Work::Output {
    if let Some(host) = lagging {
        // Boxed, to keep the future of every change small.
        Box::pin(host.catch_up()).await;
    }
    work(call).await
}

fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

fn name_in(directory: INodeNo, name: &OsStr) -> Name {
    let bytes = owned(name);
    Name { directory, bytes }
}

fn ids(Owner { uid, gid }: Owner) -> backend::Owner {
    backend::Owner { uid, gid }
}

fn new_inode(mode: u32, umask: u32, rdev: u32, owner: Owner) -> Result<NewInode> {
    let kind = Kind::from_mode(mode).ok_or(Errno::EINVAL)?;
    let new = NewInode::new(kind, mode & !libc::S_IFMT, ids(owner));
    Ok(NewInode { umask, rdev, ..new })
}

#[rustfmt::skip] // One parameter to a line would bury the few lines that do something.
impl<H: Host> Filesystem for Adapter<H> {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> std::io::Result<()> {
        self.server.files.adapt_to(negotiate(kernel, self.is_foreign()));
        recheck::start(&self.server);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name_in(parent, name);
        self.serve(request, reply, |call| names::lookup(call, name));
    }

    fn forget(&self, request: &Request, ino: INodeNo, lookups: u64) {
        lending_this_thread(|| self.server.known.forget(InodeId(ino.0), lookups));
        // The inodes of a batch come one by one, and nothing says which is the last.
        if self.last_forget.swap(request.unique().0, Relaxed) != request.unique().0 {
            self.server.polling.in_passing(&self.server.backend);
        }
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(request, reply, move |call| attributes::metadata(call, ino));
    }

    fn statx(
        &self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.serve(request, reply, move |call| attributes::metadata(call, ino));
    }

    fn setattr(
        &self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
        gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _: Option<SystemTime>, handle: Option<FileHandle>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, clear_set_id: bool,
        reply: ReplyAttr,
    ) {
        let now = self.server.runtime().wall_clock().into();
        let [accessed, modified] = [atime, mtime].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(time.into()),
            TimeOrNow::Now => Some(now),
        });
        let times_are_now = [atime, mtime].map(|time| time == Some(TimeOrNow::Now));
        let is_by_open_file = handle.is_some() && size.is_some();
        let changes = Changes {
            permissions: mode, uid, gid, size, accessed, modified, times_are_now, is_by_open_file,
        };
        self.alter(request, reply, move |call| {
            attributes::change(call, ino, changes, clear_set_id)
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(request, reply, move |call| names::read_link(call, ino));
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, rdev: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let (name, new) = (name_in(parent, name), new_inode(mode, umask, rdev, owner));
        self.alter(request, reply, move |call| names::make(call, name, new));
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        self.mknod(request, parent, name, mode | libc::S_IFDIR, umask, 0, owner, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name_in(parent, name);
        self.alter(request, reply, |call| names::unlink(call, name));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name_in(parent, name);
        self.alter(request, reply, |call| names::remove_directory(call, name));
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target) = (name_in(parent, name), owned(target.as_os_str()));
        self.alter(request, reply, move |call| names::symlink(call, name, target, ids(owner)));
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo,
        new_name: &OsStr, flags: RenameFlags, whiteout: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (old, new) = (name_in(parent, name), name_in(new_parent, new_name));
        self.alter(request, reply, move |call| {
            names::rename(call, old, new, flags, whiteout.map(ids))
        });
    }

    fn link(
        &self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry,
    ) {
        let name = name_in(parent, name);
        self.alter(request, reply, move |call| names::link(call, ino, name));
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let (name, new) = (name_in(parent, name), new_inode(mode, umask, 0, owner));
        self.alter(request, reply, move |call| names::create(call, name, new, flags));
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let new = new_inode(mode, umask, 0, owner);
        self.alter(request, reply, move |call| names::tmpfile(call, parent, new, flags));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let open = move |call| open::open(call, ino, flags);
        match flags.0 & libc::O_ACCMODE {
            libc::O_RDONLY => self.serve(request, reply, open),
            _ => self.alter(request, reply, open),
        }
    }

    fn read(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, offset: u64, len: u32,
        flags: OpenFlags, owner: Option<LockOwner>, reply: ReplyData,
    ) {
        let (target, bytes) = (Target { inode, handle }, offset..offset + u64::from(len));
        let route = owner.map_or(Route::PageCache, |_| Route::Direct);
        let number = request.unique().0;
        self.serve(request, reply, move |call| {
            data::read(call, number, target, bytes, route, flags)
        });
    }

    fn write(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, offset: u64, data: &[u8],
        how: WriteFlags, flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let (target, bytes) = (Target { inode, handle }, offset..offset + data.len() as u64);
        let payload = H::Backend::payload(offset, data);
        let queueing = match how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => Queueing::AtOnce,
            false => Queueing::InTurn { data_bytes: data.len() as u32 },
        };
        let write = move |call| data::write(call, target, bytes, payload, how, flags);
        self.start(request, queueing, write, self.sender(reply));
    }

    /// The kernel has written a mapping's pages back by now, and reports a failure by itself. It
    /// goes on doing so after ENOSYS, which keeps it from asking again.
    fn flush(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let flush = move |call| locks::flush(call, Target { inode, handle }, owner);
        match self.is_foreign() {
            true => self.serve(request, reply, flush),
            false => reply.error(Errno::ENOSYS),
        }
    }

    fn getlk(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, owner: LockOwner, first: u64,
        last: u64, kind: i32, pid: u32, reply: ReplyLock,
    ) {
        let (target, lock) = (Target { inode, handle }, locks::lock_of(kind, first, last, pid));
        self.serve(request, reply, move |call| locks::test(call, target, owner, lock));
    }

    fn setlk(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, owner: LockOwner, first: u64,
        last: u64, kind: i32, pid: u32, may_wait: bool, reply: ReplyEmpty,
    ) {
        let (target, lock) = (Target { inode, handle }, locks::lock_of(kind, first, last, pid));
        let holder = locks::holder_of(request, handle, owner);
        self.serve(request, reply, move |call| locks::set(call, target, holder, lock, may_wait));
    }

    fn copy_file_range(
        &self, request: &Request, from: INodeNo, from_handle: FileHandle, from_offset: u64,
        to: INodeNo, to_handle: FileHandle, to_offset: u64, len: u64, _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let from = (Target { inode: from, handle: from_handle }, from_offset);
        let to = (Target { inode: to, handle: to_handle }, to_offset);
        match self.is_foreign() {
            true => self.serve(request, reply, move |call| data::copy(call, from, to, len)),
            false => reply.error(Errno::ENOSYS),
        }
    }

    fn release(
        &self, _: &Request, inode: INodeNo, handle: FileHandle, flags: OpenFlags,
        _: Option<LockOwner>, _: bool, reply: ReplyEmpty,
    ) {
        self.close(reply, |server| open::release(server, Target { inode, handle }, flags));
    }

    fn fsync(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, only_data: bool,
        reply: ReplyEmpty,
    ) {
        let target = Target { inode, handle };
        self.serve(request, reply, move |call| data::sync_file(call, target, only_data));
    }

    fn fallocate(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, offset: u64, len: u64,
        mode: i32, reply: ReplyEmpty,
    ) {
        let target = Target { inode, handle };
        self.serve(request, reply, move |call| data::allocate(call, target, offset, len, mode));
    }

    fn lseek(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        self.serve(request, reply, move |call| {
            data::seek(call, Target { inode, handle }, offset, whence)
        });
    }

    fn ioctl(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, _: IoctlFlags, number: u32,
        input: &[u8], _: u32, reply: ReplyIoctl,
    ) {
        let (host, input) = (self.host.clone(), input.to_vec());
        self.serve(request, reply, move |call| async move {
            let conversation = call.pseudo_files.conversation(Target { inode, handle });
            let conversation = conversation.filter(|_| number == ioctl_number(input.len()));
            let start = |ticket| host.start_command(call, ticket, &input);
            conversation.ok_or(Errno::ENOTTY)?.ask(start).await
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        self.serve(request, reply, move |call| listing::open_directory(call, ino, flags));
    }

    fn readdir(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64,
        mut reply: ReplyDirectory,
    ) {
        serve_listing!(self, request, reply, list(ino, handle, offset));
    }

    fn readdirplus(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        serve_listing!(self, request, reply, list_with_attributes(ino, handle, offset));
    }

    fn releasedir(
        &self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty,
    ) {
        self.close(reply, |server| server.listings.release(handle));
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, reply, move |call| listing::sync_directory(call, ino));
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.serve(request, reply, data::sync_all);
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve(request, reply, move |call| attributes::statfs(call, ino));
    }

    fn setxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (owned(name), value.to_vec());
        let queueing = Queueing::InTurn { data_bytes: value.len() as u32 };
        let set = move |call| attributes::set_xattr(call, ino, name, value, flags);
        let lagging = self.lagging_host();
        let set = |call| after_catching_up(lagging, call, set);
        self.start(request, queueing, set, self.sender(reply));
    }

    fn getxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr,
    ) {
        let name = owned(name);
        self.serve(request, reply, move |call| attributes::xattr(call, ino, name, room));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(request, reply, move |call| attributes::xattr_names(call, ino, room));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.alter(request, reply, move |call| attributes::remove_xattr(call, ino, name));
    }
}
