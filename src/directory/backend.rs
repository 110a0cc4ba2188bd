//! A directory as a backend.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use nix::mount::MsFlags;
use rustix::fs::{AtFlags, SeekFrom};

use super::calls::Calls;
use super::core::Core;
use super::credentials::Credentials;
use super::data::{Contents, Payload};
use super::descriptor::{Budget, Payer};
use super::file::{File, Inode};
use super::flusher::Flusher;
use super::locks::Locks;
use super::names::{self, Name};
use super::nodes::{Nodes, path_of};
use super::pool::Pool;
use super::report::Report;
use super::source::Source;
use super::sync::Syncs;
use super::threads::Threads;
use super::wave::Writer;
use super::write_back::WriteBack;
use super::{attributes, listing};
use crate::backend::{
    Allocation, Atime, Backend, Changes, Entry, Error, Eventually, Fetch, FileLock, Foreign,
    InodeId, Kind, LockHolder, MAX_FILE_BYTES, NewInode, OnTarget, Owner, Rename, Result, SetXattr,
    Statfs, directions_of,
};
use crate::config::ClassId;
use crate::governor::Governor;
use crate::qos::Direction;
use crate::runtime::Nanos;
use crate::stats::{DeviceReadout, Readout};
use crate::throttle::Pass;

#[derive(Clone)]
pub struct Directory(Arc<Parts>);

pub struct Options {
    /// Those of the mount.
    pub flags: MsFlags,
    /// As in [`Foreign`].
    pub recheck: Nanos,
    /// How many of the threads that read requests may be making a call below at one time.
    pub spare_threads: usize,
}

struct Parts {
    core: Arc<Core>,
    contents: Contents,
    write_back: Arc<WriteBack>,
    syncs: Syncs,
    locks: Locks,
    report: Arc<Report>,
    foreign: Foreign,
    /// For files, and for directories.
    spares_atime: [AtomicBool; 2],
    is_read_only: AtomicBool,
}

impl Directory {
    /// It blocks.
    pub fn serve(
        governor: &Arc<Governor>,
        source: Source,
        options: Options,
    ) -> anyhow::Result<Self> {
        let Options {
            flags,
            recheck,
            spare_threads,
        } = options;
        let threads = Threads::new(governor.runtime().clone(), Pool::new()?, spare_threads);
        let flusher = Flusher::new(&source, governor.runtime().clone(), threads.clone())?;
        let dispatcher = governor.start_dispatcher(Arc::new(flusher.clone()))?;
        governor.refuse_space_keys(
            "which needs a qosfs volume, and this mount serves a directory; remove the key, and use the quotas of the directory's own file system",
        );
        let warnings = governor.start(None)?;
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let calls = Calls::new(governor.clone(), dispatcher, threads, Credentials::new()?);
        let payer = Payer::new(&calls, &Pass::of(ClassId::MAINTENANCE));
        let core = Arc::new(Core {
            nodes: Nodes::new(source, flags, &payer)?,
            calls: calls.clone(),
            budget: Budget::new()?,
        });
        let write_back = WriteBack::new(Writer { calls, flusher });
        Ok(Self(Arc::new(Parts {
            contents: Contents::new(core.clone(), write_back.clone()),
            syncs: Syncs {
                core: core.clone(),
                write_back: write_back.clone(),
            },
            locks: Locks::new(core.clone()),
            report: Report::start(core.clone())?,
            foreign: Foreign {
                recheck,
                root_number: core.nodes.root.identity.slot.number_as_root(),
            },
            spares_atime: Default::default(),
            is_read_only: flags.contains(MsFlags::MS_RDONLY).into(),
            write_back,
            core,
        })))
    }

    pub fn governor(&self) -> &Governor {
        &self.0.core.calls.governor
    }

    /// Those of the source, and of the mounts in it that have been entered.
    pub fn restrictions(&self) -> MsFlags {
        self.0.core.nodes.restrictions_in_use()
    }

    pub fn device(&self) -> DeviceReadout {
        self.0.report.device()
    }

    /// It is the kernel that refuses changes to a read-only mount.
    pub fn read_only_flag(&self) -> &AtomicBool {
        &self.0.is_read_only
    }

    /// The data of a file that has neither a name nor a user need not reach the device.
    fn after_losing_name(&self, inode: Inode) -> Inode {
        if inode.node.has_no_name() && inode.node.opens.load(Relaxed) == 0 {
            self.0.write_back.discard(inode.node.id);
        }
        inode
    }

    async fn remove(&self, pass: &Pass, name: Name, how: AtFlags) -> Result<Inode> {
        let removed = names::remove(&self.0.core, pass, name, how).await?;
        Ok(self.after_losing_name(removed))
    }

    /// For a call before which the file system below would write the file out, at nobody's cost.
    async fn write_out_if_dirty(&self, pass: &Pass, inode: &Inode) {
        if self
            .0
            .write_back
            .dirty_bytes(inode.node.id, &(0..MAX_FILE_BYTES))
            > 0
        {
            Box::pin(self.0.syncs.write_out(pass, &inode.node)).await;
        }
    }
}

#[rustfmt::skip] // One parameter to a line would bury the few lines that do something.
impl Backend for Directory {
    type Inode = Inode;
    type File = File;
    type Payload = Payload;

    async fn inode(&self, _: &Pass, id: InodeId) -> Result<Inode> {
        self.0.core.nodes.get(id).map(Inode::from).ok_or(Error::Os(libc::ESTALE))
    }

    fn lookup(&self, pass: &Pass, directory: &Inode, name: &[u8]) -> impl Eventually<Inode> {
        names::lookup(&self.0.core, pass, Name::new(directory, name))
    }

    async fn path(&self, _: &Pass, inode: &Inode) -> Result<Option<Vec<u8>>> {
        Ok(path_of(&inode.node))
    }

    async fn list(
        &self, pass: &Pass, directory: &Inode, positions: Range<u64>, limit: usize,
    ) -> Result<Vec<Entry>> {
        let directory = File::new(directory.clone());
        self.open(pass, &directory, libc::O_DIRECTORY).await?;
        self.list_open(pass, &directory, positions, limit).await
    }

    fn list_open(
        &self, pass: &Pass, directory: &File, positions: Range<u64>, limit: usize,
    ) -> impl Eventually<Vec<Entry>> {
        listing::list(&self.0.core, pass, directory, positions.start, limit)
    }

    fn listed(
        &self, pass: &Pass, directory: &Inode, entries: &[Entry],
    ) -> impl Future<Output = Vec<Result<Inode>>> + Send {
        listing::inodes_of(&self.0.core, pass, directory.node.clone(), entries)
    }

    fn listing_end(&self, _: &Inode) -> u64 {
        u64::MAX
    }

    fn read_link(&self, pass: &Pass, link: &Inode) -> impl Eventually<Bytes> {
        names::read_link(&self.0.core, pass, link.node.clone())
    }

    fn create(
        &self, pass: &Pass, directory: &Inode, name: &[u8], new: &NewInode,
    ) -> impl Eventually<Inode> {
        names::create(&self.0.core, pass, Name::new(directory, name), *new)
    }

    fn create_unnamed(
        &self, pass: &Pass, directory: &Inode, new: &NewInode,
    ) -> impl Eventually<Inode> {
        names::create_unnamed(&self.0.core, pass, directory.node.clone(), *new)
    }

    fn symlink(
        &self, pass: &Pass, directory: &Inode, name: &[u8], target: &[u8], _: Owner,
    ) -> impl Eventually<Inode> {
        names::symlink(&self.0.core, pass, Name::new(directory, name), target.to_vec())
    }

    fn link(
        &self, pass: &Pass, inode: &Inode, directory: &Inode, name: &[u8],
    ) -> impl Eventually<()> {
        names::link(&self.0.core, pass, inode.node.clone(), Name::new(directory, name))
    }

    fn unlink(&self, pass: &Pass, directory: &Inode, name: &[u8]) -> impl Eventually<Inode> {
        self.remove(pass, Name::new(directory, name), AtFlags::empty())
    }

    fn remove_directory(&self, pass: &Pass, parent: &Inode, name: &[u8]) -> impl Eventually<Inode> {
        self.remove(pass, Name::new(parent, name), AtFlags::REMOVEDIR)
    }

    async fn rename<Collected: Eventually<()>>(
        &self, pass: &Pass, old: (&Inode, &[u8]), new: (&Inode, &[u8]), how: Rename,
        collect: impl Fn(Inode) -> Collected + Send + Sync,
    ) -> Result<Option<Inode>> {
        // ext4 and btrfs write a file out that replaces another, so that a crash leaves one whole.
        if how.target == OnTarget::Replace
            && self.lookup(pass, new.0, new.1).await.is_ok()
            && let Ok(moved) = self.lookup(pass, old.0, old.1).await
            && moved.node.identity.kind == Kind::File
        {
            collect(moved.clone()).await?;
            self.write_out_if_dirty(pass, &moved).await;
        }
        let (old, new) = (Name::new(old.0, old.1), Name::new(new.0, new.1));
        let replaced = names::rename(&self.0.core, pass, old, new, how).await?;
        Ok(replaced.map(|inode| self.after_losing_name(inode)))
    }

    async fn change(&self, pass: &Pass, inode: &Inode, changes: &Changes) -> Result<()> {
        attributes::change(&self.0.core, pass, inode.node.clone(), *changes).await?;
        if changes.size == Some(0) {
            self.0.write_back.discard(inode.node.id);
        }
        Ok(())
    }

    fn clear_set_id(&self, pass: &Pass, inode: &Inode, _: bool) -> impl Eventually<bool> {
        attributes::clear_set_id(&self.0.core, pass, inode.node.clone())
    }

    async fn xattr(&self, pass: &Pass, inode: &Inode, name: &[u8]) -> Result<Bytes> {
        match (inode.node.id, name) {
            (InodeId::ROOT, attributes::ACCESS_ACL) => self.0.report.root_acl().await,
            _ => attributes::xattr(&self.0.core, pass, inode.node.clone(), name.to_vec()).await,
        }
    }

    fn xattr_names(&self, pass: &Pass, inode: &Inode) -> impl Eventually<Vec<Vec<u8>>> {
        attributes::xattr_names(&self.0.core, pass, inode.node.clone())
    }

    fn set_xattr(
        &self, pass: &Pass, inode: &Inode, name: &[u8], value: &[u8], how: SetXattr,
    ) -> impl Eventually<()> {
        let xattr = (name.to_vec(), value.to_vec());
        attributes::set_xattr(&self.0.core, pass, inode.node.clone(), xattr, how.existing)
    }

    fn remove_xattr(&self, pass: &Pass, inode: &Inode, name: &[u8]) -> impl Eventually<()> {
        attributes::remove_xattr(&self.0.core, pass, inode.node.clone(), name.to_vec())
    }

    /// Apart from `noatime`, the rule of the mount below holds.
    fn set_atime(&self, files: Atime, directories: Atime) {
        for (spares, rule) in self.0.spares_atime.iter().zip([files, directories]) {
            spares.store(rule == Atime::Never, Relaxed);
        }
    }

    fn file(inode: Inode) -> File {
        File::new(inode)
    }

    fn inode_of(file: &File) -> &Inode {
        &file.inode
    }

    async fn open_for(&self, pass: &Pass, file: &File, direction: Direction) -> Result<()> {
        self.0.contents.booked_pass(pass, file, direction).map(drop)
    }

    async fn open(&self, pass: &Pass, file: &File, flags: i32) -> Result<()> {
        let spares_atime = &self.0.spares_atime[usize::from(file.node().is_directory())];
        file.open(&self.0.core, pass, flags, spares_atime.load(Relaxed)).await?;
        for direction in directions_of(flags) {
            self.open_for(pass, file, direction).await?;
        }
        Ok(())
    }

    fn release(&self, file: &File) {
        self.0.locks.end_file(file);
        if file.node().has_no_name() && file.node().opens.load(Relaxed) == 1 {
            self.0.write_back.discard(file.node().id);
        }
    }

    fn read(&self, pass: &Pass, file: &File, offset: u64, len: usize) -> impl Eventually<Bytes> {
        self.0.contents.read(pass, file, offset, len)
    }

    fn payload(offset: u64, data: &[u8]) -> Payload {
        Payload::new(offset, data)
    }

    fn deferred_payload(offset: u64, len: usize, fetch: Fetch) -> Payload {
        Payload::deferred(offset, len, fetch)
    }

    fn write(&self, pass: &Pass, file: &File, payload: Payload) -> impl Eventually<()> {
        self.0.contents.write(pass, file, payload)
    }

    fn allocate(
        &self, pass: &Pass, file: &File, offset: u64, len: u64, how: Allocation,
    ) -> impl Eventually<()> {
        self.0.contents.allocate(pass, file, (offset, len), how)
    }

    fn seek_data(&self, pass: &Pass, file: &File, offset: u64) -> impl Eventually<Option<u64>> {
        self.0.contents.seek(pass, file, SeekFrom::Data(offset))
    }

    fn seek_hole(&self, pass: &Pass, file: &File, offset: u64) -> impl Eventually<Option<u64>> {
        self.0.contents.seek(pass, file, SeekFrom::Hole(offset))
    }

    async fn has_room_for(&self, _: &Pass, _: &Inode, _: Range<u64>) -> Result<bool> {
        Ok(true)
    }

    async fn sync_file(&self, pass: &Pass, file: &File) -> Result<()> {
        Box::pin(self.0.syncs.file(pass, file)).await
    }

    async fn sync(&self, pass: &Pass, inode: &Inode) -> Result<()> {
        if inode.node.is_directory() {
            return self.0.syncs.directory(pass, &inode.node).await;
        }
        let file = File::new(inode.clone());
        self.open(pass, &file, libc::O_RDONLY).await?;
        self.sync_file(pass, &file).await
    }

    fn sync_all(&self, pass: &Pass) -> impl Eventually<()> {
        self.0.syncs.all(pass)
    }

    async fn statfs(&self, pass: &Pass, id: InodeId) -> Result<Statfs> {
        attributes::statfs(&self.0.core, pass, self.inode(pass, id).await?.node).await
    }

    fn readout(&self) -> Readout {
        self.0.report.readout()
    }

    fn foreign(&self) -> Option<Foreign> {
        Some(self.0.foreign)
    }

    async fn refresh(&self, pass: &Pass, inodes: &[Inode]) -> Result<()> {
        if matches!(inodes, [only] if only.node.id == InodeId::ROOT) {
            return self.0.report.refresh_root().await;
        }
        let nodes = inodes.iter().map(|inode| inode.node.clone()).collect();
        attributes::refresh(&self.0.core, pass, nodes).await
    }

    async fn share_blocks(
        &self, pass: &Pass, from: (&File, u64), to: (&File, u64), len: u64,
    ) -> Result<u64> {
        self.0.contents.share_blocks(pass, from, to, len).await
    }

    fn try_lock(
        &self, pass: &Pass, file: &File, holder: LockHolder, lock: FileLock,
    ) -> impl Eventually<bool> {
        self.0.locks.try_lock(pass, file, holder, lock)
    }

    fn test_lock(
        &self, pass: &Pass, file: &File, holder: LockHolder, wanted: FileLock,
    ) -> impl Eventually<FileLock> {
        self.0.locks.test(pass, file, holder, wanted)
    }

    /// A server gets a file's data when it is closed, and tells only then if it has no room.
    async fn flush(&self, pass: &Pass, file: &File, holder: LockHolder) -> Result<()> {
        let mut sent = Ok(());
        if !file.node().mount.is_local && file.opened()?.descriptor.is_writable {
            sent = Box::pin(self.0.syncs.send_to_server(pass, file)).await;
        }
        sent.and(self.0.locks.end_holder(pass, file, holder).await)
    }

    fn poll(&self) -> bool {
        false
    }

    fn stop_polling(&self) {}
}
