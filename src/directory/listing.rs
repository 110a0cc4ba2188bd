//! Lists a directory below.
//!
//! An offset in a listing is the one below plus [`FIRST_POSITION`], which leaves room for the dots.

use std::mem::MaybeUninit;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::{FileType, RawDir, SeekFrom, seek};

use super::core::{Below, Core};
use super::file::{File, Inode};
use super::node::Node;
use super::status::{Slot, Status};
use super::threads::CallKind;
use crate::backend::{Entry, FIRST_POSITION, InodeId, Kind, RESERVED_NAME, Result};
use crate::throttle::Pass;

/// Where ext4 ends a listing. There is no higher offset to move it to.
const END: u64 = i64::MAX as u64;
/// What an entry with a name of usual length takes in the answer of `getdents`.
const USUAL_ENTRY_BYTES: usize = 48;
const LONGEST_ENTRY_BYTES: usize = 1056;

pub async fn list(
    core: &Arc<Core>,
    pass: &Pass,
    directory: &File,
    offset: u64,
    limit: usize,
) -> Result<Vec<Entry>> {
    if offset == END {
        return Ok(Vec::new());
    }
    let (node, descriptor) = (directory.node().clone(), directory.descriptor()?);
    let call = node.call(CallKind::Look);
    let list = move |below: &Below| {
        let start = offset.saturating_sub(FIRST_POSITION);
        seek(&descriptor, SeekFrom::Start(start))?;
        let mut room = vec![MaybeUninit::uninit(); limit * USUAL_ENTRY_BYTES + LONGEST_ENTRY_BYTES];
        let (mut all, mut entries) = (RawDir::new(&descriptor, &mut room), Vec::new());
        while entries.len() < limit
            && let Some(entry) = all.next().transpose()?
        {
            let name = entry.file_name().to_bytes();
            if matches!(name, b"." | b"..") || node.id == InodeId::ROOT && name == RESERVED_NAME {
                continue;
            }
            let kind = match entry.file_type() {
                FileType::Unknown => Status::at(&descriptor, name)
                    .ok()
                    .map(|it| it.metadata.kind),
                known => Kind::from_mode(known.as_raw_mode()),
            };
            let slot = Slot {
                number: entry.ino(),
                ..node.identity.slot
            };
            entries.push(Entry {
                position: offset_for(entry.next_entry_cookie()) - 1,
                id: below.id_of(slot),
                kind: kind.unwrap_or(Kind::File),
                name: Bytes::copy_from_slice(name),
            });
        }
        Ok(entries)
    };
    core.call(pass, call, list).await
}

fn offset_for(offset_below: u64) -> u64 {
    match offset_below {
        ..=END => END.min(offset_below + FIRST_POSITION),
        _ => offset_below.saturating_add(FIRST_POSITION),
    }
}

/// In one call, since each would need a thread.
pub async fn inodes_of(
    core: &Arc<Core>,
    pass: &Pass,
    directory: Arc<Node>,
    entries: &[Entry],
) -> Vec<Result<Inode>> {
    if entries.is_empty() {
        return Vec::new();
    }
    let names: Vec<_> = entries.iter().map(|entry| entry.name.clone()).collect();
    let call = directory.call(CallKind::Look);
    let find_all = move |below: &Below| {
        let fd = below.reach(&directory)?;
        let find = |name: &Bytes| below.find(&directory, &fd, name);
        Ok(names.iter().map(find).collect::<Vec<_>>())
    };
    let inode = |found: rustix::io::Result<Arc<Node>>| {
        (found.map(Inode::from)).map_err(|errno| core.calls.error_for(errno))
    };
    match core.call(pass, call, find_all).await {
        Ok(found) => found.into_iter().map(inode).collect(),
        Err(error) => vec![Err(error); entries.len()],
    }
}
