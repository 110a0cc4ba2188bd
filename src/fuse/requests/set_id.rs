//! Takes the set-uid and set-gid bits from a file that is changed. The kernel leaves that to the
//! daemon, and says in most requests whether the caller has to lose them.

use crate::backend::{Backend, LoadedInode, Metadata};
use crate::classify::Capability;
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::throttle::Pass;

pub async fn clear<B: Backend>(call: &Call<B>, pass: &Pass, inode: &B::Inode) -> Result<()> {
    if is_set(inode) {
        let in_group = may_keep_set_gid(call, inode);
        if Box::pin(call.backend.clear_set_id(pass, inode, in_group)).await? {
            // Most replies have no room for the new mode.
            call.page_cache.drop_attributes(inode.id());
        }
    }
    Ok(())
}

/// For a change of data of which the kernel does not say whether it takes the bits.
pub async fn clear_unless_privileged<B: Backend>(
    call: &Call<B>,
    pass: &Pass,
    inode: &B::Inode,
) -> Result<()> {
    match is_set(inode) && !call.rights().has(Capability::Fsetid) {
        true => clear(call, pass, inode).await,
        false => Ok(()),
    }
}

pub fn is_set(inode: &impl LoadedInode) -> bool {
    inode.metadata().permissions & (libc::S_ISUID | libc::S_ISGID) != 0
}

pub fn may_keep_set_gid<B: Backend>(call: &Call<B>, inode: &B::Inode) -> bool {
    let Metadata { uid, gid, .. } = inode.metadata();
    call.rights().may_keep_set_gid(uid, gid)
}
