//! A volume as a backend.

use std::ops::Range;

use bytes::Bytes;

use super::assign::{Assigned, assign};
use super::atime::AccessTimes;
use super::data::{Contents, OpenFile};
use super::defragment::{Defragmented, defragment};
use super::file_settings::FileSettings;
use super::inodes::{Inode, Inodes};
use super::report::Report;
use super::scrub::scrub;
use super::snapshots::{self, ListedSnapshot};
use super::{change, create, directory, remove, rename, xattr};
use crate::backend::{
    Allocation, Atime, Backend, Changes, Entry, Eventually, Fetch, InodeId, NewInode, Owner,
    Rename, Result, SetXattr, Statfs,
};
use crate::config::Target;
use crate::qos::Direction;
use crate::stats::Readout;
use crate::store::{Payload, Store, Watcher};
use crate::throttle::Pass;

/// Beyond what a backend has to do, each sync makes every name and attribute in the volume durable.
#[derive(Clone)]
pub struct FileSystem {
    pub(super) inodes: Inodes,
    pub(super) contents: Contents,
    settings: FileSettings,
    access_times: AccessTimes,
}

impl FileSystem {
    pub fn new(store: Store, atime: Atime) -> Self {
        let access_times = AccessTimes::new(store.clone(), atime);
        let inodes = Inodes::new(store);
        let settings = FileSettings::new(inodes.clone());
        let contents = Contents {
            inodes: inodes.clone(),
            settings: settings.clone(),
            access_times: access_times.clone(),
        };
        Self {
            inodes,
            contents,
            settings,
            access_times,
        }
    }

    pub fn store(&self) -> &Store {
        &self.inodes.store
    }

    pub fn scrub(&self, watcher: Watcher<'_>) -> impl Eventually<Report> {
        scrub(&self.inodes, watcher)
    }

    pub fn defragment(
        &self,
        top: InodeId,
        all: bool,
        watcher: Watcher<'_>,
    ) -> impl Eventually<Defragmented> {
        defragment(&self.inodes, top, all, watcher)
    }

    pub fn assign(
        &self,
        top: InodeId,
        class: &Target,
        from: Option<&str>,
        watcher: Watcher<'_>,
    ) -> impl Eventually<Assigned> {
        assign(&self.inodes, top, class, from, watcher)
    }

    pub fn take_snapshot(&self, name: &str) -> impl Eventually<()> {
        snapshots::take(&self.inodes, name)
    }

    pub fn delete_snapshot(&self, name: &str) -> impl Eventually<()> {
        snapshots::delete(&self.inodes, name)
    }

    pub fn list_snapshots(&self, pass: &Pass) -> impl Eventually<Vec<ListedSnapshot>> {
        snapshots::list(self.store(), pass)
    }
}

#[rustfmt::skip] // One parameter to a line would bury the few lines that do something.
impl Backend for FileSystem {
    type Inode = Inode;
    type File = OpenFile;
    type Payload = Payload;

    fn inode(&self, pass: &Pass, id: InodeId) -> impl Eventually<Inode> {
        self.inodes.load(pass, id)
    }

    fn lookup(&self, pass: &Pass, directory: &Inode, name: &[u8]) -> impl Eventually<Inode> {
        directory::lookup(&self.inodes, pass, directory, name)
    }

    fn path(&self, pass: &Pass, inode: &Inode) -> impl Eventually<Option<Vec<u8>>> {
        directory::path(&self.inodes, pass, inode)
    }

    async fn list(
        &self, pass: &Pass, directory: &Inode, positions: Range<u64>, limit: usize,
    ) -> Result<Vec<Entry>> {
        let entries = directory::list(&self.inodes, pass, directory, positions, limit).await?;
        self.access_times.note_access(pass, directory).await;
        Ok(entries)
    }

    fn listing_end(&self, directory: &Inode) -> u64 {
        directory::listing_end(directory)
    }

    async fn read_link(&self, pass: &Pass, link: &Inode) -> Result<Bytes> {
        let target = directory::read_link(&self.inodes, pass, link).await?;
        self.access_times.note_access(pass, link).await;
        Ok(target)
    }

    fn create(
        &self, pass: &Pass, directory: &Inode, name: &[u8], new: &NewInode,
    ) -> impl Eventually<Inode> {
        create::create(&self.inodes, pass, directory, name, new)
    }

    fn create_unnamed(
        &self, pass: &Pass, directory: &Inode, new: &NewInode,
    ) -> impl Eventually<Inode> {
        create::create_unnamed(&self.inodes, pass, directory, new)
    }

    fn symlink(
        &self, pass: &Pass, directory: &Inode, name: &[u8], target: &[u8], owner: Owner,
    ) -> impl Eventually<Inode> {
        create::symlink(&self.inodes, pass, directory, name, target, owner)
    }

    fn link(
        &self, pass: &Pass, inode: &Inode, directory: &Inode, name: &[u8],
    ) -> impl Eventually<()> {
        create::link(&self.inodes, pass, inode, directory, name)
    }

    fn unlink(&self, pass: &Pass, directory: &Inode, name: &[u8]) -> impl Eventually<Inode> {
        remove::remove(&self.inodes, pass, directory, name, false)
    }

    fn remove_directory(&self, pass: &Pass, parent: &Inode, name: &[u8]) -> impl Eventually<Inode> {
        remove::remove(&self.inodes, pass, parent, name, true)
    }

    fn rename<Collected: Eventually<()>>(
        &self, pass: &Pass, old: (&Inode, &[u8]), new: (&Inode, &[u8]), how: Rename,
        collect: impl Fn(Inode) -> Collected + Send + Sync,
    ) -> impl Eventually<Option<Inode>> {
        rename::rename(&self.inodes, pass, old, new, how, collect)
    }

    fn change(&self, pass: &Pass, inode: &Inode, changes: &Changes) -> impl Eventually<()> {
        change::change(&self.inodes, pass, inode, changes)
    }

    fn clear_set_id(&self, pass: &Pass, inode: &Inode, in_group: bool) -> impl Eventually<bool> {
        change::clear_set_id(&self.inodes, pass, inode, in_group)
    }

    fn xattr(&self, pass: &Pass, inode: &Inode, name: &[u8]) -> impl Eventually<Bytes> {
        xattr::get(&self.inodes, pass, inode, name)
    }

    fn xattr_names(&self, pass: &Pass, inode: &Inode) -> impl Eventually<Vec<Vec<u8>>> {
        xattr::names(&self.inodes, pass, inode)
    }

    async fn set_xattr(
        &self, pass: &Pass, inode: &Inode, name: &[u8], value: &[u8], how: SetXattr,
    ) -> Result<()> {
        if xattr::set(&self.inodes, pass, inode, name, value, how).await? {
            self.settings.note_change(name);
        }
        Ok(())
    }

    async fn remove_xattr(&self, pass: &Pass, inode: &Inode, name: &[u8]) -> Result<()> {
        xattr::remove(&self.inodes, pass, inode, name).await?;
        self.settings.note_change(name);
        Ok(())
    }

    fn set_atime(&self, files: Atime, directories: Atime) {
        self.access_times.set_rules(files, directories);
    }

    fn file(inode: Inode) -> OpenFile {
        OpenFile::new(inode)
    }

    fn inode_of(file: &OpenFile) -> &Inode {
        file.inode()
    }

    async fn open_for(&self, pass: &Pass, file: &OpenFile, direction: Direction) -> Result<()> {
        if direction == Direction::Write {
            directory::require_in_present(file.inode())?;
        }
        // A failure to read the file's settings is reported by the first read or write.
        drop(self.contents.booked_pass(pass, file, direction).await);
        Ok(())
    }

    fn read(
        &self, pass: &Pass, file: &OpenFile, offset: u64, len: usize,
    ) -> impl Eventually<Bytes> {
        self.contents.read(pass, file, offset, len)
    }

    fn payload(offset: u64, data: &[u8]) -> Payload {
        Payload::new(offset, data)
    }

    fn deferred_payload(offset: u64, len: usize, fetch: Fetch) -> Payload {
        Payload::deferred(offset, len, fetch)
    }

    fn write(&self, pass: &Pass, file: &OpenFile, payload: Payload) -> impl Eventually<()> {
        self.contents.write(pass, file, payload)
    }

    fn allocate(
        &self, pass: &Pass, file: &OpenFile, offset: u64, len: u64, how: Allocation,
    ) -> impl Eventually<()> {
        self.contents.allocate(pass, file, offset, len, how)
    }

    async fn seek_data(&self, pass: &Pass, file: &OpenFile, offset: u64) -> Result<Option<u64>> {
        Ok(self.store().seek_data(pass, file.inode(), offset).await?)
    }

    async fn seek_hole(&self, pass: &Pass, file: &OpenFile, offset: u64) -> Result<Option<u64>> {
        Ok(self.store().seek_hole(pass, file.inode(), offset).await?)
    }

    async fn has_room_for(&self, pass: &Pass, inode: &Inode, bytes: Range<u64>) -> Result<bool> {
        Ok(self.store().has_room_for(pass, inode, bytes).await?)
    }

    fn sync_file(&self, pass: &Pass, file: &OpenFile) -> impl Eventually<()> {
        self.contents.sync(pass, file)
    }

    async fn sync(&self, pass: &Pass, inode: &Inode) -> Result<()> {
        Ok(self.store().sync(pass, inode).await?)
    }

    async fn sync_all(&self, pass: &Pass) -> Result<()> {
        Ok(self.store().sync_all(pass).await?)
    }

    async fn statfs(&self, pass: &Pass, _: InodeId) -> Result<Statfs> {
        Ok(self.store().statfs(pass.class))
    }

    fn readout(&self) -> Readout {
        self.store().readout()
    }

    fn poll(&self) -> bool {
        self.store().poll_devices()
    }

    fn stop_polling(&self) {
        self.store().stop_polling();
    }
}
