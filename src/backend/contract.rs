//! The calls of a backend, and what each has to do.
//!
//! These rules hold for all of them:
//!
//! - **No call blocks its thread**, which is one of the few that serve all classes. A call that
//!   has to wait returns a pending future, and many calls are under way at once.
//! - **The work is charged to the class of the [`Pass`].** The backend waits for that class's
//!   limits and counts its traffic, since only it knows what a call costs. It holds no lock that
//!   another class needs while it waits.
//! - **Permissions are checked already.** The kernel does that for a mount, by the mode and the
//!   ACL that the backend reports.
//! - **A name is one component of a path**, and never `.` or `..`. No call follows a symbolic link.
//! - **Nothing else changes the files**, so the kernel may keep names, attributes and pages. That
//!   does not hold for a backend that is [foreign](Backend::foreign).
//! - **A change is visible when its call returns**, and durable after one of the syncs.

use std::ops::Range;

use bytes::Bytes;

use super::arguments::{Allocation, Changes, NewInode, Rename, SetXattr};
use super::error::{Error, Result};
use super::fetch::Fetch;
use super::foreign::{FileLock, Foreign, LockHolder, OutsideChange};
use super::inode::{Entry, InodeId, Kind, Metadata, Owner};
use super::space::Statfs;
use super::time::Atime;
use crate::qos::Direction;
use crate::stats::Readout;
use crate::throttle::Pass;

/// The future of a call. Any thread may go on with it.
pub trait Eventually<T>: Future<Output = Result<T>> + Send {}

impl<T, F: Future<Output = Result<T>> + Send> Eventually<T> for F {}

/// An inode in memory. It stays usable until it is dropped, even if it loses its last name.
/// None of its methods waits.
pub trait LoadedInode: Clone + Send + Sync + 'static {
    /// While it lives, [`Backend::inode`] finds the inode by its id. It should be small, since
    /// there may be millions.
    type Hold: Send + Sync + 'static;

    fn id(&self) -> InodeId;

    /// Shows every change that has been made through the backend, with whichever copy of the inode.
    fn metadata(&self) -> Metadata;

    fn kind(&self) -> Kind {
        self.metadata().kind
    }

    /// Whether the id alone might not find such an inode again. A mount asks at each look-up and
    /// each loss of a name. It keeps a hold until the answer is no or the kernel forgets the inode.
    fn needs_hold(metadata: &Metadata) -> bool;

    fn hold(&self) -> Self::Hold;

    /// The last change that others were seen to make, if the kernel may still have
    /// pages from before it.
    fn outside_change(&self) -> Option<OutsideChange> {
        None
    }

    fn note_caught_up(&self, _change: OutsideChange) {}
}

/// Holds a tree of files. A clone is another handle to the same tree.
#[rustfmt::skip] // One parameter to a line would bury the contracts.
pub trait Backend: Clone + Send + Sync + 'static {
    type Inode: LoadedInode;

    /// The state of one open of a file, such as its read-ahead. A mount bounds its memory by
    /// dropping these and making them anew, so dropping one must lose nothing, and what it needs
    /// has to be acquired on first use. Those of a foreign backend stay until they are closed.
    type File: Send + Sync + 'static;

    /// The offset and the bytes of a write, in the form in which the backend keeps them.
    type Payload: AsRef<[u8]> + Send + Sync + 'static;

    // Finding and listing

    /// The root, or an inode that an earlier call gave. The id may come from a file handle, and so
    /// be any number; one that no inode has gives [`NotFound`](super::Error::NotFound).
    fn inode(&self, pass: &Pass, id: InodeId) -> impl Eventually<Self::Inode>;

    /// A missing name gives [`NotFound`](super::Error::NotFound), which the kernel remembers.
    fn lookup(&self, pass: &Pass, directory: &Self::Inode, name: &[u8])
        -> impl Eventually<Self::Inode>;

    /// One of the inode's paths from the root, such as `/a/b`; `None` if it has no name. Rules on
    /// paths are matched against it, so of several hard links it should always be the same one.
    /// It is asked at most calls, so it has to be cheap at any depth. To that end it may leave out
    /// directories that begin beyond 32 KiB.
    fn path(&self, pass: &Pass, inode: &Self::Inode) -> impl Eventually<Option<Vec<u8>>>;

    /// Up to `limit` entries within `positions`, by rising position and without the dots. Fewer
    /// means that there are no more.
    fn list(&self, pass: &Pass, directory: &Self::Inode, positions: Range<u64>, limit: usize)
        -> impl Eventually<Vec<Entry>>;

    /// As [`Backend::list`], for a directory that has been [opened](Backend::open). A foreign
    /// backend's positions need not rise.
    fn list_open(&self, pass: &Pass, directory: &Self::File, positions: Range<u64>, limit: usize)
        -> impl Eventually<Vec<Entry>>
    {
        self.list(pass, Self::inode_of(directory), positions, limit)
    }

    /// The inodes of entries that a listing of `directory` has just given.
    fn listed(&self, pass: &Pass, _directory: &Self::Inode, entries: &[Entry])
        -> impl Future<Output = Vec<Result<Self::Inode>>> + Send
    {
        async move {
            let mut inodes = Vec::with_capacity(entries.len());
            for entry in entries {
                inodes.push(self.inode(pass, entry.id).await);
            }
            inodes
        }
    }

    /// A position above those of all present entries. The lower it is, the fewer of the names that
    /// are made during a listing appear in it.
    fn listing_end(&self, directory: &Self::Inode) -> u64;

    fn read_link(&self, pass: &Pass, link: &Self::Inode) -> impl Eventually<Bytes>;

    // Changing names. Each call is atomic, and fails where its system call would.

    /// Makes anything but a symbolic link, with what `directory` passes on: its default ACL, and
    /// its group if it is set-gid. Fails if the name exists.
    fn create(&self, pass: &Pass, directory: &Self::Inode, name: &[u8], new: &NewInode)
        -> impl Eventually<Self::Inode>;

    /// Makes a file as `O_TMPFILE` does. Unless [`Backend::link`] names it, it goes with its last
    /// copy and hold.
    fn create_unnamed(&self, pass: &Pass, directory: &Self::Inode, new: &NewInode)
        -> impl Eventually<Self::Inode>;

    fn symlink(
        &self, pass: &Pass, directory: &Self::Inode, name: &[u8], target: &[u8], owner: Owner,
    ) -> impl Eventually<Self::Inode>;

    fn link(&self, pass: &Pass, inode: &Self::Inode, directory: &Self::Inode, name: &[u8])
        -> impl Eventually<()>;

    /// Gives the inode that lost the name, so that the caller can hold it.
    fn unlink(&self, pass: &Pass, directory: &Self::Inode, name: &[u8])
        -> impl Eventually<Self::Inode>;

    /// As [`Backend::unlink`], for an empty directory.
    fn remove_directory(&self, pass: &Pass, parent: &Self::Inode, name: &[u8])
        -> impl Eventually<Self::Inode>;

    /// `old` and `new` are each a directory and a name. Gives the inode that was replaced, if any.
    ///
    /// A backend that writes a file's data out before it moves the name first awaits `collect` for
    /// that file, with no lock held. That brings in, by [`Backend::write`], what programs have
    /// changed through mappings.
    fn rename<Collected: Eventually<()>>(
        &self, pass: &Pass, old: (&Self::Inode, &[u8]), new: (&Self::Inode, &[u8]), how: Rename,
        collect: impl Fn(Self::Inode) -> Collected + Send + Sync,
    ) -> impl Eventually<Option<Self::Inode>>;

    // Attributes

    /// As `chmod`, `chown`, `truncate` and `utimensat`, with their effects on the ACL, the set-id
    /// bits and the file's capabilities.
    fn change(&self, pass: &Pass, inode: &Self::Inode, changes: &Changes) -> impl Eventually<()>;

    /// For when a caller without `CAP_FSETID` changes the file's data. Says whether a bit was set.
    /// A caller who is outside the file's group takes set-gid even from a file that is no program.
    fn clear_set_id(&self, pass: &Pass, inode: &Self::Inode, in_group: bool)
        -> impl Eventually<bool>;

    /// ACLs are among the xattrs, with the names and the form that Linux gives them.
    fn xattr(&self, pass: &Pass, inode: &Self::Inode, name: &[u8]) -> impl Eventually<Bytes>;

    /// All names, `trusted.*` among them. The caller hides those from the unprivileged, unless the
    /// backend is foreign and has asked with their rights.
    fn xattr_names(&self, pass: &Pass, inode: &Self::Inode) -> impl Eventually<Vec<Vec<u8>>>;

    /// An access ACL sets the mode too.
    fn set_xattr(&self, pass: &Pass, inode: &Self::Inode, name: &[u8], value: &[u8], how: SetXattr)
        -> impl Eventually<()>;

    fn remove_xattr(&self, pass: &Pass, inode: &Self::Inode, name: &[u8]) -> impl Eventually<()>;

    /// Sets the rules for access times, at the mount and at each remount.
    fn set_atime(&self, files: Atime, directories: Atime);

    // Contents. A call that changes them moves the times, and takes the file's capabilities away.

    /// It does not wait and cannot fail; [`Backend::open_for`] does what may.
    fn file(inode: Self::Inode) -> Self::File;

    fn inode_of(file: &Self::File) -> &Self::Inode;

    /// Readies the file for reading or for writing, and books its own rate if it has one. An error
    /// fails the `open`. A file that was dropped and made anew is used without this call.
    fn open_for(&self, pass: &Pass, file: &Self::File, direction: Direction) -> impl Eventually<()>;

    /// Readies a file or a directory for what the `flags` of `open` ask.
    fn open(&self, pass: &Pass, file: &Self::File, flags: i32) -> impl Eventually<()> {
        async move {
            for direction in directions_of(flags) {
                self.open_for(pass, file, direction).await?;
            }
            Ok(())
        }
    }

    /// The last descriptor and the last mapping of an open file have gone. It does not wait.
    fn release(&self, _: &Self::File) {}

    /// Short only at the end of the file, since the kernel takes a short read for that.
    fn read(&self, pass: &Pass, file: &Self::File, offset: u64, len: usize)
        -> impl Eventually<Bytes>;

    /// Copies `data` out of the kernel's buffer. It need not be copied again.
    fn payload(offset: u64, data: &[u8]) -> Self::Payload;

    /// For a write whose `len` bytes wait outside memory. The backend fetches them only when the
    /// write has passed its limits and the watermark.
    fn deferred_payload(offset: u64, len: usize, fetch: Fetch) -> Self::Payload;

    /// Takes all of the payload, or fails. Only [`Error::PartlyWritten`] has changed the file.
    fn write(&self, pass: &Pass, file: &Self::File, payload: Self::Payload) -> impl Eventually<()>;

    fn allocate(&self, pass: &Pass, file: &Self::File, offset: u64, len: u64, how: Allocation)
        -> impl Eventually<()>;

    /// As `SEEK_DATA`; `None` if there is no data from `offset` on.
    fn seek_data(&self, pass: &Pass, file: &Self::File, offset: u64)
        -> impl Eventually<Option<u64>>;

    /// As `SEEK_HOLE`; `None` if `offset` is at or past the end.
    fn seek_hole(&self, pass: &Pass, file: &Self::File, offset: u64)
        -> impl Eventually<Option<u64>>;

    /// False if a write to `bytes` would now fail for lack of space. It sets nothing aside, and a
    /// backend that cannot tell says true.
    fn has_room_for(&self, pass: &Pass, inode: &Self::Inode, bytes: Range<u64>)
        -> impl Eventually<bool>;

    // Durability, space and stats

    /// Makes the file's data and attributes durable.
    fn sync_file(&self, pass: &Pass, file: &Self::File) -> impl Eventually<()>;

    /// As [`Backend::sync_file`], for an inode that is not open. For a directory that covers its
    /// names, and both ends of a rename into it.
    fn sync(&self, pass: &Pass, inode: &Self::Inode) -> impl Eventually<()>;

    /// Makes every change so far durable.
    fn sync_all(&self, pass: &Pass) -> impl Eventually<()>;

    /// For the file system that has the inode `id`, as far as the class of `pass` may use it.
    fn statfs(&self, pass: &Pass, id: InodeId) -> impl Eventually<Statfs>;

    /// The governor's readout, with what the backend knows of its devices and its space. It waits
    /// for no I/O, so that the stats can be read while a device is stalled.
    fn readout(&self) -> Readout;

    // Files of another file system. A backend that is not foreign needs none of these.

    fn foreign(&self) -> Option<Foreign> {
        None
    }

    /// Brings the metadata of the inodes up to date with what others have changed. It goes on after
    /// an error, and gives the first.
    fn refresh(&self, _: &Pass, _: &[Self::Inode]) -> impl Eventually<()> {
        async { Ok(()) }
    }

    /// Has `to` share up to `len` bytes with `from`, each at its offset, and says how many. After
    /// [`Error::Unsupported`], the caller copies by reading and writing.
    fn share_blocks(&self, _: &Pass, _from: (&Self::File, u64), _to: (&Self::File, u64), _len: u64)
        -> impl Eventually<u64>
    {
        async { Err(Error::Unsupported("files cannot share blocks")) }
    }

    /// Takes or gives up a lock. False if another holder is in the way; it never waits for that one.
    fn try_lock(&self, _: &Pass, _: &Self::File, _: LockHolder, _: FileLock)
        -> impl Eventually<bool>
    {
        async { Err(Error::Unsupported("the kernel keeps the locks")) }
    }

    /// A lock that is in the way of `wanted`, or one that is free.
    fn test_lock(&self, _: &Pass, _: &Self::File, _: LockHolder, _wanted: FileLock)
        -> impl Eventually<FileLock>
    {
        async { Err(Error::Unsupported("the kernel keeps the locks")) }
    }

    /// `holder` closes one of the file's descriptors, which ends all its locks on that inode.
    fn flush(&self, _: &Pass, _: &Self::File, _holder: LockHolder) -> impl Eventually<()> {
        async { Ok(()) }
    }

    // Polling. A backend whose own threads finish its calls does nothing in these two.

    /// Goes on, on this thread, with the calls whose I/O has finished, and says whether there were
    /// any. The backend may count on further polls until [`Backend::stop_polling`], and may leave
    /// it to them to start its I/O.
    fn poll(&self) -> bool;

    fn stop_polling(&self);
}

/// In which directions an open with these flags moves data. A directory's moves none.
pub fn directions_of(flags: i32) -> impl Iterator<Item = Direction> {
    let excluded_by = [
        (Direction::Read, libc::O_WRONLY),
        (Direction::Write, libc::O_RDONLY),
    ];
    let moves = move |mode| flags & libc::O_DIRECTORY == 0 && flags & libc::O_ACCMODE != mode;
    (excluded_by.into_iter()).filter_map(move |(direction, mode)| moves(mode).then_some(direction))
}

/// The `collect` of [`Backend::rename`] for a caller that has no kernel, and so no mappings.
pub async fn nothing_mapped<Inode>(_: Inode) -> Result<()> {
    Ok(())
}
