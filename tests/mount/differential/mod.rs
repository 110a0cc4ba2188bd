//! The same random operations on a mount and on ext4, from processes with different rights, have the
//! same results. A mount over another file system is compared with a second of that kind.
//! `QOSFS_SEEDS` sets the number of runs, and `QOSFS_SEED=N` replays one.
//!
//! Two differences are allowed for, and the page on semantics has both: a store through a mapping
//! shows in the attributes only once it is written back, and a cached read moves no access time.

mod ext4;
mod operation;
mod worker;

use std::fs::{self, File, Metadata, Permissions};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use self::operation::{BLOCK, FILES, IDS, MOST_BYTES, OWNER, Operation, Step, Way};
use self::worker::{Outcome, Role, Worker};
use crate::harness::*;

const STEPS: usize = 1500;
const ROLES: [Role; 7] = [
    Role::Root,
    Role::WeakRoot,
    Role::NamespaceRoot,
    Role::User(IDS[0]),
    Role::User(IDS[1]),
    Role::User(IDS[2]),
    Role::StrongUser(IDS[2]),
];
/// The times that the operations set are before this second, and the present is after it.
const RECENT: i64 = 1_000_000_000;

/// Which of a file's attributes may differ for now.
#[derive(Clone, Copy, Default)]
struct Leeway {
    has_unwritten_stores: bool,
    modified: bool,
    accessed: bool,
}

impl Leeway {
    fn follow(&mut self, operation: &Operation, result: &[u64]) {
        match operation {
            Operation::Write(Way::Mapped, _) => {
                (self.has_unwritten_stores, self.modified, self.accessed) = (true, true, true)
            }
            // The kernel answers a direct read at the end of the file by itself too.
            Operation::Read(way, _) => {
                self.accessed |= matches!(way, Way::Buffered | Way::Mapped) || result[0] == 0
            }
            Operation::Sync => self.has_unwritten_stores = false,
            Operation::SetTimes(_) => (self.modified, self.accessed) = (false, false),
            _ => {}
        }
    }

    fn describe(self, now: &Metadata, data_bytes: u64, before: Option<&Metadata>) -> String {
        let time = |seconds, nanos, may_differ| match seconds {
            _ if may_differ => "any".to_owned(),
            RECENT.. => "recent".to_owned(),
            _ => format!("{seconds}.{nanos}"),
        };
        let changed = |it: &Metadata| (it.ctime(), it.ctime_nsec());
        format!(
            "size {}, mode {:o}, owner {}:{}, modified {}, accessed {}, space {:?}, changed {:?}",
            now.len(),
            now.mode(),
            now.uid(),
            now.gid(),
            time(now.mtime(), now.mtime_nsec(), self.modified),
            time(now.atime(), now.atime_nsec(), self.accessed),
            (!self.has_unwritten_stores).then_some(data_bytes),
            before.map(|before| changed(before) != changed(now)),
        )
    }
}

/// The test's own reads must not move the times that it compares.
fn open_quietly(directory: &Path, file: usize) -> File {
    let mut options = File::options();
    options.read(true).custom_flags(libc::O_NOATIME);
    let file = options.open(directory.join(file.to_string())).unwrap();
    nix::fcntl::posix_fadvise(
        &file,
        0,
        0,
        nix::fcntl::PosixFadviseAdvice::POSIX_FADV_RANDOM,
    )
    .unwrap();
    file
}

fn make_files(directory: &Path) {
    for path in (0..FILES).map(|file| directory.join(file.to_string())) {
        let file = File::create(&path).unwrap();
        file.set_permissions(Permissions::from_mode(0o666)).unwrap();
        std::os::unix::fs::fchown(&file, Some(OWNER), Some(OWNER)).unwrap();
        xattr::set(&path, "trusted.note", b"").unwrap();
    }
}

/// Fills the page cache behind the operations' backs, so that what is stale there shows.
fn start_reader(directory: &Path) -> Tenant {
    Tenant::start("reader", || {
        let files: Vec<_> = (0..FILES)
            .map(|file| open_quietly(directory, file))
            .collect();
        let mut bytes = vec![0; MOST_BYTES];
        for file in files.iter().cycle() {
            file.read_at(&mut bytes, 0).unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
    })
}

/// ext4's clock goes by ticks, so a change shows only if it comes in a later one.
fn wait_for_a_tick_after(metadata: &Metadata) {
    let now = || clock_gettime(ClockId::CLOCK_REALTIME_COARSE).unwrap();
    while (now().tv_sec(), now().tv_nsec()) <= (metadata.ctime(), metadata.ctime_nsec()) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// ext4 calls a preallocated block data while it happens to be cached. So of the blocks that were
/// `found`, those of zeros count only if they are among the `sure` ones.
fn without_cached_zeros(found: Outcome, sure: &[u64], file: &File) -> Outcome {
    let is_zeros = |block: u64| {
        let mut bytes = [0; BLOCK];
        file.read_at(&mut bytes, block * BLOCK as u64).unwrap();
        bytes == [0; BLOCK]
    };
    let counts = |block: &u64| sure.contains(block) || !is_zeros(*block);
    Ok(found?.into_iter().filter(counts).collect())
}

/// `kind` is that of the reference.
fn run(volume: &Volume, kind: &str, seed: u64) {
    let plain = KernelFs::new(kind);
    let mount = volume.mount();
    let directories = [mount.dir(), plain.dir()];
    directories.into_iter().for_each(make_files);
    let start = |role| directories.map(|it| Worker::start(role, it, it == mount.dir()));
    let mut workers = ROLES.map(start);
    let reader = start_reader(mount.dir());
    let (mut rng, mut leeways) = (fastrand::Rng::with_seed(seed), [Leeway::default(); FILES]);
    let (mut history, mut successes) = (Vec::new(), 0);
    for _ in 0..STEPS {
        let (who, step_seed) = (rng.usize(..ROLES.len()), rng.u64(..));
        let Step { file, operation } = Step::from_seed(step_seed);
        let has_set_id = || {
            plain
                .dir()
                .join(file.to_string())
                .metadata()
                .unwrap()
                .mode()
                & 0o6000
                != 0
        };
        // These two leave the bits if they have nothing to do, or refuse. FUSE takes them first.
        if ["btrfs", "tmpfs"].contains(&kind)
            && matches!(operation, Operation::Allocate(..))
            && has_set_id()
        {
            continue;
        }
        history.push((file, format!("{:?}: {operation:?}", ROLES[who])));
        let story = || {
            let of_file = history.iter().rev().filter(|(other, _)| *other == file);
            let latest: Vec<_> = of_file.take(12).map(|(_, step)| &step[..]).collect();
            format!(
                "{kind}, QOSFS_SEED={seed}, latest first:\n{}",
                latest.join("\n")
            )
        };
        let stat = || directories.map(|it| it.join(file.to_string()).metadata().unwrap());
        let leeway = &mut leeways[file];
        let before = (rng.bool() && !leeway.has_unwritten_stores).then(stat);
        before.iter().flatten().for_each(wait_for_a_tick_after);

        let [mut ours, mut theirs] = workers[who].each_mut().map(|it| it.carry_out(step_seed));
        let reference = open_quietly(plain.dir(), file);
        if let Operation::FindData(_) = operation {
            if volume.is_over {
                ours = without_cached_zeros(ours, &[], &reference);
            }
            theirs = without_cached_zeros(theirs, ours.as_deref().unwrap_or(&[]), &reference);
        }
        assert_eq!(ours, theirs, "{}", story());
        if let Ok(result) = ours {
            leeway.follow(&operation, &result);
            // btrfs moves no access time for a direct read, and below a mount no read is direct.
            leeway.accessed |= kind == "btrfs" && matches!(operation, Operation::Read(..));
            successes += 1;
        }
        let before = before.filter(|_| !leeway.has_unwritten_stores);
        let (now, before) = (stat(), |side: usize| before.as_ref().map(|it| &it[side]));
        let blocks = |directory: &Path| {
            directory
                .join(file.to_string())
                .metadata()
                .unwrap()
                .blocks()
        };
        let expected_bytes = if volume.is_over {
            // The blocks of an extent tree count too, and those come when data is written out.
            wait_until("the space shows as it is below", || {
                leeway.has_unwritten_stores || blocks(mount.dir()) == blocks(&volume.image)
            });
            now[0].blocks() * 512
        } else {
            ext4::data_bytes(&reference)
        };
        let ours = leeway.describe(&now[0], now[0].blocks() * 512, before(0));
        let theirs = leeway.describe(&now[1], expected_bytes, before(1));
        assert_eq!(ours, theirs, "{}", story());
    }
    assert!((STEPS / 2..STEPS).contains(&successes), "{successes}");
    reader.signal(nix::sys::signal::Signal::SIGKILL);
    reader.wait();
    workers.into_iter().flatten().for_each(Worker::finish);
    mount.unmount();
    if !volume.is_over {
        volume.check();
    }
    let mount = volume.mount();
    for name in (0..FILES).map(|file| file.to_string()) {
        let [ours, theirs] = [mount.dir(), plain.dir()].map(|it| fs::read(it.join(&name)).unwrap());
        assert!(ours == theirs, "QOSFS_SEED={seed}: file {name} differs");
    }
}

fn seeds(usual_count: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse().unwrap());
    let all = 0..number("QOSFS_SEEDS").unwrap_or(usual_count);
    number("QOSFS_SEED").map_or(all, |seed| seed..seed + 1)
}

#[test]
#[ignore = "needs root"]
fn as_root_and_as_others_a_mount_does_what_ext4_does() {
    seeds(4).for_each(|seed| run(&Volume::new(), "ext4", seed));
}

#[test]
#[ignore = "needs root"]
fn as_root_and_as_others_a_mount_over_a_file_system_does_what_that_does() {
    for kind in KERNEL_KINDS {
        for seed in seeds(if kind == "ext4" { 4 } else { 1 }) {
            let below = KernelFs::new(kind);
            run(&Volume::over(below.dir(), ""), kind, seed);
        }
    }
}
