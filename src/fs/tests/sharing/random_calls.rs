//! A process that makes random calls, of every kind that a backend has.

use fastrand::Rng;

use super::rig::FILE_BYTES;
use super::work::{BULK_CALL_BYTES, PAGE, Process, ZEROS, name, new_directory, new_file, resize};
use crate::backend::*;
use crate::fs::{Inode, OpenFile};
use crate::qos::Direction;
use crate::runtime::Nanos;

/// How many names a process uses in its own directory.
const OWN_NAMES: u64 = 64;
/// The part of its scratch file that a process changes.
const SCRATCH_BYTES: u64 = 64 << 20;
const XATTR: &[u8] = b"user.note";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Create,
    /// Writes a small file and renames it over another, as an editor saves.
    Replace,
    CreateUnnamed,
    MakeDirectory,
    RemoveDirectory,
    Symlink,
    Link,
    Unlink,
    Rename,
    Stat,
    /// Finds a file by its id, and then its path.
    Locate,
    List,
    Chmod,
    GetXattrs,
    SetXattr,
    RemoveXattr,
    Open,
    ReadSmall,
    ReadLarge,
    /// Sequential, and so read ahead.
    ReadOn,
    ReadScratch,
    WriteSmall,
    WriteLarge,
    WriteOn,
    Truncate,
    Allocate,
    Seek,
    AskForRoom,
    /// Writes a little, and syncs.
    Commit,
    Sync,
    SyncDirectory,
    SyncAll,
}

impl Call {
    #[rustfmt::skip]
    pub const ALL: [Self; 32] = [
        Self::Create, Self::Replace, Self::CreateUnnamed, Self::MakeDirectory, Self::RemoveDirectory,
        Self::Symlink, Self::Link, Self::Unlink, Self::Rename, Self::Stat, Self::Locate, Self::List,
        Self::Chmod, Self::GetXattrs, Self::SetXattr, Self::RemoveXattr, Self::Open, Self::ReadSmall,
        Self::ReadLarge, Self::ReadOn, Self::ReadScratch, Self::WriteSmall, Self::WriteLarge,
        Self::WriteOn, Self::Truncate, Self::Allocate, Self::Seek, Self::AskForRoom, Self::Commit,
        Self::Sync, Self::SyncDirectory, Self::SyncAll,
    ];
}

pub struct Caller {
    process: Process,
    rng: Rng,
    /// Its files are cold, and all callers use them.
    archive: Inode,
    directory: Inode,
    /// Has [`FILE_BYTES`], and is only read.
    source: OpenFile,
    scratch: OpenFile,
    read_to: u64,
    written_to: u64,
}

impl Caller {
    pub async fn new(process: Process, archive: Inode, source: Inode) -> Result<Self> {
        let Process { fs, pass, root, .. } = &process;
        let mut rng = Rng::with_seed(fs.store().runtime().random());
        let directory = fs
            .create(pass, root, &name(rng.u64(..)), &new_directory())
            .await?;
        let scratch = fs.create(pass, &directory, b"scratch", &new_file()).await?;
        Ok(Self {
            process,
            rng,
            archive,
            directory,
            source: OpenFile::new(source),
            scratch: OpenFile::new(scratch),
            read_to: 0,
            written_to: 0,
        })
    }

    /// Draws calls from `mix` for ever, with a pause of about `think` after each.
    pub async fn run(mut self, mix: Vec<Call>, think: Nanos) -> Result<()> {
        let runtime = self.process.fs.store().runtime().clone();
        loop {
            let (call, began) = (mix[self.rng.usize(..mix.len())], runtime.now());
            self.process.tally.begin(began);
            // Any other error is the answer to a name that was picked blindly.
            if let Err(error @ Error::Storage(_)) = self.make(call).await {
                return Err(error);
            }
            self.process.tally.end(began, runtime.now(), 0);
            runtime.sleep(self.rng.u64(1..=2 * think)).await;
        }
    }

    #[rustfmt::skip] // One call to a line.
    pub async fn make(&mut self, call: Call) -> Result<()> {
        let Self { process, rng, archive, directory, source, scratch, read_to, written_to } = self;
        let Process { fs, pass, .. } = &*process;
        let [own, other] = &[(); 2].map(|()| name(rng.u64(..OWN_NAMES)));
        let cold_name = name(rng.u64(..archive.status().attributes.entries));
        let cold = || fs.lookup(pass, archive, &cold_name);
        let small = rng.u64(1..=4 * PAGE);
        let large = rng.u64(16..=256) * PAGE;
        let in_source = rng.u64(..FILE_BYTES - large) / PAGE * PAGE;
        let in_scratch = rng.u64(..SCRATCH_BYTES);
        let advance = |cursor: &mut u64, end| std::mem::replace(cursor, (*cursor + BULK_CALL_BYTES) % end);
        match call {
            Call::Create => {
                let file = fs.create(pass, directory, &name(rng.u64(..)), &new_file()).await?;
                process.write(&OpenFile::new(file), 0, small).await?;
            }
            Call::Replace => {
                let draft = &name(rng.u64(..));
                let file = fs.create(pass, directory, draft, &new_file()).await?;
                process.write(&OpenFile::new(file), 0, small).await?;
                fs.rename(pass, (directory, draft), (directory, own), Rename::default(), nothing_mapped).await?;
            }
            Call::CreateUnnamed => {
                let file = fs.create_unnamed(pass, directory, &new_file()).await?;
                process.write(&OpenFile::new(file), 0, large).await?;
            }
            Call::MakeDirectory => _ = fs.create(pass, directory, own, &new_directory()).await?,
            Call::RemoveDirectory => _ = fs.remove_directory(pass, directory, own).await?,
            Call::Symlink => {
                let link = fs.symlink(pass, directory, own, &cold_name, Owner::default()).await?;
                fs.read_link(pass, &link).await?;
            }
            Call::Link => fs.link(pass, &cold().await?, directory, &name(rng.u64(..))).await?,
            Call::Unlink => {
                let first = fs.list(pass, directory, 0..u64::MAX, 2).await?;
                fs.unlink(pass, directory, &first.get(1).ok_or(Error::NotFound)?.name).await?;
            }
            Call::Rename => {
                let target = [OnTarget::Replace, OnTarget::Refuse, OnTarget::Exchange][rng.usize(..3)];
                let how = Rename { target, whiteout: rng.bool().then(Owner::default) };
                fs.rename(pass, (directory, own), (directory, other), how, nothing_mapped).await?;
            }
            Call::Stat => _ = cold().await?,
            Call::Locate => _ = fs.path(pass, &fs.inode(pass, cold().await?.id()).await?).await?,
            Call::List => {
                let end = fs.listing_end(archive);
                for entry in fs.list(pass, archive, rng.u64(..end)..end, 20).await? {
                    fs.inode(pass, entry.id).await?;
                }
            }
            Call::Chmod => {
                let file = cold().await?;
                fs.change(pass, &file, &Changes { permissions: Some(0o4755), ..Changes::default() }).await?;
                fs.clear_set_id(pass, &file, true).await?;
            }
            Call::GetXattrs => {
                let file = cold().await?;
                for xattr in fs.xattr_names(pass, &file).await? {
                    fs.xattr(pass, &file, &xattr).await?;
                }
            }
            Call::SetXattr => {
                let file = if rng.bool() { cold().await? } else { directory.clone() };
                fs.set_xattr(pass, &file, XATTR, &ZEROS[..small as usize], SetXattr::default()).await?;
            }
            Call::RemoveXattr => {
                let file = if rng.bool() { cold().await? } else { directory.clone() };
                fs.remove_xattr(pass, &file, XATTR).await?;
            }
            Call::Open => fs.open_for(pass, &OpenFile::new(cold().await?), Direction::Read).await?,
            Call::ReadSmall => process.read(source, in_source, small).await?,
            Call::ReadLarge => process.read(source, in_source, large).await?,
            Call::ReadOn => process.read(source, advance(read_to, FILE_BYTES), BULK_CALL_BYTES).await?,
            Call::ReadScratch => process.read(scratch, in_scratch, large).await?,
            Call::WriteSmall => process.write(scratch, in_scratch, small).await?,
            Call::WriteLarge => process.write(scratch, in_scratch, large).await?,
            Call::WriteOn => process.write(scratch, advance(written_to, SCRATCH_BYTES), BULK_CALL_BYTES).await?,
            Call::Truncate => fs.change(pass, scratch.inode(), &resize(in_scratch)).await?,
            Call::Allocate => {
                let keep_size = rng.bool();
                let modes = [Allocation::Reserve { keep_size }, Allocation::Zero { keep_size }, Allocation::Punch];
                fs.allocate(pass, scratch, in_scratch, large, modes[rng.usize(..3)]).await?;
            }
            Call::Seek => {
                fs.seek_data(pass, scratch, in_scratch).await?;
                fs.seek_hole(pass, source, in_source).await?;
            }
            Call::AskForRoom => {
                fs.has_room_for(pass, scratch.inode(), in_scratch..in_scratch + large).await?;
                fs.statfs(pass, crate::backend::InodeId::ROOT).await?;
            }
            Call::Commit => {
                process.write(scratch, in_scratch / PAGE * PAGE, small).await?;
                process.sync(scratch).await?;
            }
            Call::Sync => process.sync(scratch).await?,
            Call::SyncDirectory => fs.sync(pass, directory).await?,
            Call::SyncAll => fs.sync_all(pass).await?,
        }
        Ok(())
    }
}
