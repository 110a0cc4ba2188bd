//! Counts the kernel's requests, from the daemon's log.

use super::{Mount, Volume, wait_until};

/// A mount whose log has a line for every request.
pub fn traced(volume: &Volume) -> Mount<'_> {
    volume.mount_with(|daemon| _ = daemon.env("QOSFS_LOG", "fuser=debug"))
}

/// The kind of each request that reaches the daemon during `work`.
pub fn all_requests(mount: &Mount, work: impl FnOnce()) -> Vec<String> {
    // The log is written in the background, so a request with a new name marks how far it has come.
    let log_so_far = || {
        let marker = format!("marker-{}", fastrand::u64(..));
        assert!(!mount.path(&marker).exists());
        wait_until("the log has caught up", || mount.log().contains(&marker));
        let log = mount.log();
        let line = log.find(&marker).unwrap();
        (log[..log[..line].rfind('\n').unwrap()].to_owned(), line)
    };
    let (_, start) = log_so_far();
    work();
    // A line has the form `FUSE(NUMBER) ino INODE KIND ...`.
    let kind = |line: &str| Some(line.split_once(") ino ")?.1.split(' ').nth(1)?.to_owned());
    log_so_far().0[start..].lines().filter_map(kind).collect()
}

/// How many requests of each of the `kinds` reach the daemon during `work`.
pub fn requests<const N: usize>(
    mount: &Mount,
    kinds: [&str; N],
    work: impl FnOnce(),
) -> [usize; N] {
    let all = all_requests(mount, work);
    kinds.map(|kind| all.iter().filter(|it| *it == kind).count())
}
