//! The fields of `/proc/TID/status`.

pub struct Status(String);

impl Status {
    pub fn of(bytes: &[u8]) -> Self {
        Self(String::from_utf8_lossy(bytes).into_owned())
    }

    /// The kernel escapes line ends in the thread's name, so a name cannot forge a field.
    fn field(&self, key: &str) -> &str {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))
            .unwrap_or("")
            .trim()
    }

    pub fn numbers(&self, key: &str) -> impl Iterator<Item = u32> {
        self.field(key)
            .split_whitespace()
            .filter_map(|number| number.parse().ok())
    }

    pub fn pid(&self) -> u32 {
        self.numbers("Tgid").next().unwrap_or(0)
    }

    pub fn parent_pid(&self) -> u32 {
        self.numbers("PPid").next().unwrap_or(0)
    }

    /// The user and group that count for files, which are the ones that FUSE reports.
    pub fn file_ids(&self) -> Option<(u32, u32)> {
        self.numbers("Uid").nth(3).zip(self.numbers("Gid").nth(3))
    }

    pub fn groups(&self) -> impl Iterator<Item = u32> {
        self.numbers("Groups")
    }

    /// In how many pid namespaces it has an id, from that of `/proc` down.
    pub fn depth(&self) -> usize {
        self.numbers("NSpid").count()
    }

    pub fn is_init(&self) -> bool {
        self.numbers("NStgid").last() == Some(1)
    }

    pub fn is_traced(&self) -> bool {
        self.numbers("TracerPid").any(|tracer| tracer != 0)
    }

    pub fn dumps_core(&self) -> bool {
        self.field("CoreDumping") == "1"
    }

    /// The kernel's own threads are alone in ignoring SIGSTOP. (Those of the NFS server may take
    /// SIGKILL.) The workers of io_uring are not among them: they belong to their process.
    pub fn is_kernel_thread(&self) -> bool {
        self.signals("SigIgn") >> (libc::SIGSTOP - 1) & 1 != 0
    }

    /// Whether the thread has given up its memory, which it does early in its exit. The kernel's
    /// own threads never have any.
    pub fn is_ending(&self) -> bool {
        self.field("VmSize").is_empty() && !self.is_kernel_thread()
    }

    pub fn is_stopped(&self) -> bool {
        self.field("State").starts_with('T')
    }

    pub fn is_zombie(&self) -> bool {
        self.field("State").starts_with(['Z', 'X'])
    }

    /// The effective ones, a bit each.
    pub fn capabilities(&self) -> u64 {
        u64::from_str_radix(self.field("CapEff"), 16).unwrap_or(0)
    }

    /// Those that the thread can make effective.
    pub fn permitted_capabilities(&self) -> u64 {
        u64::from_str_radix(self.field("CapPrm"), 16).unwrap_or(0)
    }

    /// A set of signals, with signal 1 in the lowest bit.
    pub fn signals(&self, key: &str) -> u64 {
        u64::from_str_radix(self.field(key), 16).unwrap_or(0)
    }
}
