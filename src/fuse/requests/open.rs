//! Requests that open and release files.

use fuser::{INodeNo, OpenFlags};

use crate::backend::{Backend, InodeId};
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::fuse::pseudo::Pseudo;
use crate::fuse::reply::Opened;
use crate::fuse::request::Target;
use crate::fuse::server::Server;

pub async fn open<B: Backend>(
    mut call: Call<B>,
    number: INodeNo,
    flags: OpenFlags,
) -> Result<Opened> {
    // Overlayfs opens files with this flag, and few programs do.
    if flags.0 & libc::O_NOATIME != 0 {
        call.identity = Box::pin(call.classifier.identify_borrower(call.caller)).await;
    }
    if let Some(pseudo) = Pseudo::numbered(number) {
        let uid = call.identity.uid();
        let readout = || call.readout(uid);
        return Box::pin(call.pseudo_files.open(pseudo, number, flags, uid, readout)).await;
    }
    let (pass, inode) = call.inode(number).await?;
    if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
        call.governor.repay(&pass).await?;
    }
    let file = call.files.prepare(&call.identity, inode, flags.0).await?;
    Ok(call.files.add(call.caller, &call.identity, file, flags.0))
}

/// It comes on nobody's behalf, and so with no call.
pub fn release<B: Backend>(server: &Server<B>, target: Target, flags: OpenFlags) {
    if Pseudo::numbered(target.inode).is_some() {
        server.pseudo_files.release(target);
    } else if let Some(state) = server.files.release(target, flags) {
        server.sweeper.end(InodeId(target.inode.0), &state.trail);
        server.lock_ends(InodeId(target.inode.0)).notify(usize::MAX);
    }
}
