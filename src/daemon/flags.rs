//! The options that the kernel keeps for every file system, and that a remount can change.

use nix::mount::MsFlags;

use crate::backend::Atime;

pub const NO_SYMFOLLOW: MsFlags = MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW);
/// These exclude each other.
const ATIME_RULES: MsFlags = MsFlags::MS_NOATIME
    .union(MsFlags::MS_RELATIME)
    .union(MsFlags::MS_STRICTATIME);
const ATIME_FLAGS: MsFlags = ATIME_RULES.union(MsFlags::MS_NODIRATIME);

/// Each flag, with the option that sets it and the one that clears it.
const SWITCHES: [(MsFlags, &str, Option<&str>); 12] = [
    (MsFlags::MS_RDONLY, "ro", Some("rw")),
    (MsFlags::MS_NOSUID, "nosuid", Some("suid")),
    (MsFlags::MS_NODEV, "nodev", Some("dev")),
    (MsFlags::MS_NOEXEC, "noexec", Some("exec")),
    (NO_SYMFOLLOW, "nosymfollow", Some("symfollow")),
    (MsFlags::MS_SYNCHRONOUS, "sync", Some("async")),
    (MsFlags::MS_DIRSYNC, "dirsync", None),
    (MsFlags::MS_NOATIME, "noatime", Some("atime")),
    (MsFlags::MS_RELATIME, "relatime", Some("norelatime")),
    (
        MsFlags::MS_STRICTATIME,
        "strictatime",
        Some("nostrictatime"),
    ),
    (MsFlags::MS_NODIRATIME, "nodiratime", Some("diratime")),
    (MsFlags::MS_LAZYTIME, "lazytime", Some("nolazytime")),
];

/// What a list of options does to a mount's flags.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlagChanges {
    set: MsFlags,
    cleared: MsFlags,
}

impl Default for FlagChanges {
    fn default() -> Self {
        let (set, cleared) = (MsFlags::empty(), MsFlags::empty());
        Self { set, cleared }
    }
}

impl FlagChanges {
    /// Says whether `option` is about a flag. It overrides the options before it.
    pub fn add(&mut self, option: &str) -> bool {
        let is_named = |(_, on, off): &(_, &str, _)| *on == option || *off == Some(option);
        let Some((flag, on, _)) = SWITCHES.into_iter().find(is_named) else {
            return false;
        };
        let replaces_rule = option == on && ATIME_RULES.contains(flag);
        let affected = if replaces_rule { ATIME_RULES } else { flag };
        self.cleared |= affected;
        self.set.remove(affected);
        self.set.set(flag, option == on);
        true
    }

    /// Sets `flags`, whatever the options say.
    pub fn require(&mut self, flags: MsFlags) {
        self.set |= flags;
    }

    pub fn of_new_mount(self) -> MountFlags {
        self.applied_to(MountFlags(MsFlags::empty()))
    }

    pub fn applied_to(self, MountFlags(old): MountFlags) -> MountFlags {
        let mut flags = old.difference(self.cleared).union(self.set);
        if !flags.intersects(ATIME_RULES) {
            flags |= MsFlags::MS_RELATIME;
        }
        MountFlags(flags)
    }

    /// As mount(2) remounts: a flag that is left out is cleared, except for `dirsync` and, unless
    /// one of them is named, the flags about access times.
    pub fn replacing(self, MountFlags(old): MountFlags) -> MountFlags {
        let kept = match self.cleared.intersects(ATIME_FLAGS) {
            true => MsFlags::MS_DIRSYNC,
            false => MsFlags::MS_DIRSYNC | ATIME_FLAGS,
        };
        self.applied_to(MountFlags(old & kept))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MountFlags(pub MsFlags);

impl MountFlags {
    /// The mount table shows `strictatime` by naming no other rule.
    pub fn in_table<'a>(options: impl Iterator<Item = &'a str>) -> Self {
        let mut changes = FlagChanges::default();
        // A mount is read-only if either it or its file system is.
        for option in options.filter(|option| *option != "rw") {
            changes.add(option);
        }
        changes.applied_to(Self(MsFlags::MS_STRICTATIME))
    }

    pub fn is_read_only(self) -> bool {
        self.0.contains(MsFlags::MS_RDONLY)
    }

    pub fn syncs_names(self) -> bool {
        self.0
            .intersects(MsFlags::MS_SYNCHRONOUS | MsFlags::MS_DIRSYNC)
    }

    pub fn atime(self) -> Atime {
        match self.0 & ATIME_RULES {
            MsFlags::MS_NOATIME => Atime::Never,
            MsFlags::MS_STRICTATIME => Atime::Always,
            _ => Atime::Relative,
        }
    }

    pub fn directory_atime(self) -> Atime {
        match self.0.contains(MsFlags::MS_NODIRATIME) {
            true => Atime::Never,
            false => self.atime(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changes(list: &str) -> FlagChanges {
        let mut changes = FlagChanges::default();
        assert!(list.split(',').all(|option| changes.add(option)));
        changes
    }

    fn shown(flags: MountFlags) -> String {
        let set = SWITCHES.iter().filter(|(flag, ..)| flags.0.contains(*flag));
        set.map(|(_, on, _)| *on).collect::<Vec<_>>().join(",")
    }

    #[test]
    fn the_later_of_two_options_wins_and_a_negation_clears_only_its_own_flag() {
        for (list, expected) in [
            ("ro,nosymfollow,rw", "nosymfollow,relatime"),
            ("noatime,strictatime,nodiratime", "strictatime,nodiratime"),
            ("strictatime,atime", "strictatime"),
            ("noatime,atime", "relatime"),
        ] {
            assert_eq!(shown(changes(list).of_new_mount()), expected);
        }
    }

    #[test]
    fn a_remount_keeps_the_flags_that_it_does_not_name_unless_it_replaces_them() {
        let old = MountFlags::in_table("ro,nosymfollow,noatime,rw,dirsync".split(','));
        let kept = "ro,noexec,nosymfollow,dirsync,noatime";
        assert_eq!(shown(changes("noexec").applied_to(old)), kept);
        assert_eq!(shown(changes("rw").replacing(old)), "dirsync,noatime");
        assert_eq!(
            shown(changes("diratime").replacing(old)),
            "dirsync,relatime"
        );
    }
}
