//! A caller's capabilities, judged as the kernel judges them. A request does not carry them.

use std::ops::Range;

use super::caller::Caller;
use super::procfs;

const ALL_IDS: Range<u64> = 0..u32::MAX as u64;

/// With the kernel's numbers.
#[derive(Clone, Copy)]
pub enum Capability {
    Fowner = 3,
    Fsetid = 4,
    Setgid = 6,
    Setuid = 7,
    SysAdmin = 21,
}

impl Capability {
    pub(super) fn is_among(self, capabilities: u64) -> bool {
        capabilities >> self as u32 & 1 != 0
    }
}

#[derive(PartialEq)]
pub struct Rights {
    gids: Vec<u32>,
    capabilities: u64,
    /// The ids that have a name in the caller's user namespace, where its capabilities hold.
    mapped_uids: Vec<Range<u64>>,
    mapped_gids: Vec<Range<u64>>,
}

impl Rights {
    pub fn of(caller: Caller) -> Self {
        Self::shown_in_proc(caller).unwrap_or_else(|| Self {
            gids: vec![caller.gid],
            capabilities: if caller.uid == 0 { u64::MAX } else { 0 },
            mapped_uids: vec![ALL_IDS],
            mapped_gids: vec![ALL_IDS],
        })
    }

    /// `None` for a thread that `/proc` does not show, or that acts with borrowed credentials, as
    /// it does for overlayfs and the NFS server.
    fn shown_in_proc(caller: Caller) -> Option<Self> {
        let status = procfs::status(caller.tid)?;
        status.file_ids().filter(|(uid, _)| *uid == caller.uid)?;
        Some(Self {
            gids: status.groups().chain([caller.gid]).collect(),
            capabilities: status.capabilities(),
            mapped_uids: mapped_ids(caller.tid, "uid_map")?,
            mapped_gids: mapped_ids(caller.tid, "gid_map")?,
        })
    }

    /// Whether the caller has it on the whole machine, and not merely inside a user namespace.
    pub fn has(&self, capability: Capability) -> bool {
        self.holds(capability) && !self.is_in_namespace()
    }

    /// Whether the caller has it over a file with this owner and group.
    pub fn has_over(&self, capability: Capability, uid: u32, gid: u32) -> bool {
        self.holds(capability) && self.maps(uid, gid)
    }

    /// Whether a file with this owner and group keeps its set-gid bit in this caller's hands.
    pub fn may_keep_set_gid(&self, uid: u32, gid: u32) -> bool {
        self.gids.contains(&gid) || self.has_over(Capability::Fsetid, uid, gid)
    }

    /// The primary group comes last.
    pub fn groups(&self) -> &[u32] {
        &self.gids
    }

    /// The capabilities that count for a file with this owner and group, a bit each.
    pub fn capabilities_over(&self, uid: u32, gid: u32) -> u64 {
        /// CAP_CHOWN to CAP_FSETID, and CAP_SETFCAP. A user namespace gives no others over a file.
        const OVER_FILES: u64 = 0b11111 | 1 << 31;
        let counting = if !self.is_in_namespace() {
            u64::MAX
        } else if self.maps(uid, gid) {
            OVER_FILES
        } else {
            // To stand in for the owner, the group does not matter.
            u64::from(covers(&self.mapped_uids, uid)) << Capability::Fowner as u32
        };
        self.capabilities & counting
    }

    pub fn is_in_namespace(&self) -> bool {
        self.mapped_uids != [ALL_IDS]
    }

    fn maps(&self, uid: u32, gid: u32) -> bool {
        covers(&self.mapped_uids, uid) && covers(&self.mapped_gids, gid)
    }

    fn holds(&self, capability: Capability) -> bool {
        capability.is_among(self.capabilities)
    }
}

fn covers(ranges: &[Range<u64>], id: u32) -> bool {
    ranges.iter().any(|range| range.contains(&id.into()))
}

/// Each line of a map has an id inside the namespace, the same id outside, and a count. Outside
/// means the reader's namespace, unless that is the thread's own.
pub fn mapped_ids(tid: u32, map: &str) -> Option<Vec<Range<u64>>> {
    let (theirs, ours) = (procfs::text(tid, map)?, procfs::own_text(map)?);
    let column = usize::from(theirs != ours);
    let range = |line: &str| {
        let fields = line.split_whitespace().map(|field| field.parse().ok());
        let fields: [u64; 3] = fields.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        Some(fields[column]..fields[column] + fields[2])
    };
    theirs.lines().map(range).collect()
}
