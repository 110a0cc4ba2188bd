//! Tells a thread's own ids from those that the kernel has lent it.
//!
//! A request has the ids with which its thread acts, and `/proc` shows those that the thread owns.
//! They differ for one of two reasons:
//!
//! - The kernel has lent the thread other ids for the call. Overlayfs lends those of whoever mounted
//!   it. The thread's own ids say who is asking.
//! - The thread serves several users, as those of Samba and of the NFS server do. Either it has gone
//!   on to the next user since it sent an asynchronous request, or `/proc` never shows for whom it
//!   works. The request's ids say who is asking.
//!
//! Only a thread that is able to take the request's ids can be of the second kind.

use super::caller::Caller;
use super::rights::{Capability, mapped_ids};
use super::status::Status;

/// Whether the ids of the request are sure to be lent. `is_current` says that the thread cannot
/// have changed its own since it sent the request.
pub fn are_lent(caller: Caller, status: &Status, is_current: bool) -> bool {
    let could_take = |id: u32, field, capability: Capability, map| {
        // In a user namespace, the capability reaches only the ids that are mapped there.
        let is_mapped = || {
            let ranges = mapped_ids(caller.tid, map);
            ranges.is_none_or(|ranges| ranges.iter().any(|range| range.contains(&id.into())))
        };
        status.numbers(field).any(|held| held == id)
            || capability.is_among(status.permitted_capabilities()) && is_mapped()
    };
    let differ = (status.file_ids()).is_some_and(|own| own != (caller.uid, caller.gid));
    differ
        && !status.is_kernel_thread()
        && (is_current
            || !could_take(caller.uid, "Uid", Capability::Setuid, "uid_map")
            || !could_take(caller.gid, "Gid", Capability::Setgid, "gid_map"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_lent_only_if_the_thread_cannot_have_sent_them_as_its_own() {
        let ids = |uids, gids| format!("Uid: {uids}\nGid: {gids}\n");
        let tenant = ids("5 5 5 5", "5 5 5 5");
        let server = format!("{tenant}CapPrm: c0");
        let nfsd = format!("{server}\nSigIgn: fffffffffffffef8");
        for (status, is_current, expected) in [
            (&tenant, false, true),
            (&ids("7 7 7 7", "5 5 5 5"), false, true),
            (&ids("7 7 7 7", "7 7 7 7"), true, false),
            (&ids("5 5 7 5", "7 5 5 5"), false, false),
            (&server, false, false),
            (&server, true, true),
            (&nfsd, true, false),
        ] {
            let (uid, gid, tid) = (7, 7, 0);
            let found = are_lent(
                Caller { uid, gid, tid },
                &Status::of(status.as_bytes()),
                is_current,
            );
            assert_eq!(found, expected, "{status}");
        }
    }
}
