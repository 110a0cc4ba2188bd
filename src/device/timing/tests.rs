use super::{Command, Model, Timing};
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const SIZE: u64 = 8_000_000_000;
const MB: u64 = 1_000_000;
const MIB: u64 = 1 << 20;

fn read(offset: u64, len: u64) -> Command {
    Command::Read { offset, len }
}

fn write(offset: u64, len: u64) -> Command {
    Command::Write {
        offset,
        len,
        through: false,
    }
}

fn write_through(offset: u64, len: u64) -> Command {
    Command::Write {
        offset,
        len,
        through: true,
    }
}

struct Disk {
    timing: Timing<usize>,
    now: Nanos,
}

impl Disk {
    fn new(model: Model) -> Self {
        Self {
            timing: Timing::new(model, SIZE),
            now: 0,
        }
    }

    /// Submits `commands` at once, waits for them all, and tells how long each took.
    fn batch(&mut self, commands: impl IntoIterator<Item = Command>) -> Vec<Nanos> {
        let (start, mut latencies) = (self.now, Vec::new());
        for command in commands {
            self.timing.submit(start, command, latencies.len());
            latencies.push(Nanos::MAX);
        }
        while let Some(due) = self.timing.next_due() {
            self.now = due;
            if let Some((end, index)) = self.timing.advance(due) {
                latencies[index] = end - start;
            }
        }
        latencies
    }

    fn time_for(&mut self, commands: impl IntoIterator<Item = Command>) -> Nanos {
        self.batch(commands).into_iter().max().unwrap()
    }
}

#[test]
fn each_model_streams_at_its_rate() {
    let rates = [
        (Model::Hdd, 100),
        (Model::Ssd, 198),
        (Model::Drive, 150),
        (Model::Cloud, 125),
    ];
    for (model, megabytes_per_second) in rates {
        for transfer in [read, write] {
            let stream = (0..4_000).map(|index| transfer(index * MB, MB));
            let time = Disk::new(model).time_for(stream.chain([Command::Flush]));
            let rate = (4_000 * SECOND + time / 2) / time;
            assert_eq!(rate, megabytes_per_second, "{model:?}");
        }
    }
}

#[test]
fn a_jump_costs_a_seek_and_half_a_turn_but_a_short_gap_is_passed_over() {
    let jump = |from, to| {
        let mut disk = Disk::new(Model::Hdd);
        disk.batch([read(from, 0)]);
        disk.time_for([read(to, 0)])
    };
    assert_eq!(jump(0, SIZE), 13_170 * MICROSECOND);
    assert_eq!(jump(SIZE / 4, 0), 9_170 * MICROSECOND);
    assert_eq!(jump(0, 100_000), MILLISECOND);
}

#[test]
fn the_ssd_serves_four_requests_at_once() {
    let latencies = Disk::new(Model::Ssd).batch([read(0, 5_000); 5]);
    let expected = [300, 300, 300, 300, 600].map(|micros| micros * MICROSECOND);
    assert_eq!(latencies, expected);
}

#[test]
fn the_drive_makes_one_commit_a_turn() {
    let with_flush = |offset| vec![write(offset, 4096), Command::Flush];
    let through = |offset| vec![write_through(offset, 4096)];
    for commit in [with_flush, through] {
        let (mut disk, mut commits) = (Disk::new(Model::Drive), 0);
        while disk.now < 10 * SECOND {
            disk.batch(commit(MIB + commits * 4096));
            commits += 1;
        }
        assert_eq!(commits / 10, 119);
    }
}

#[test]
fn the_drive_takes_writes_at_the_speed_of_its_link_until_its_cache_is_full() {
    let scattered = (1..=64).map(|index| write(index * 100 * MIB, MIB));
    let latencies = Disk::new(Model::Drive).batch(scattered);
    assert_eq!(latencies[31] / MILLISECOND, 61);
    assert!(latencies[63] > 32 * 7 * MILLISECOND, "{latencies:?}");
}

#[test]
fn a_flush_or_a_write_through_waits_for_the_whole_cache_and_holds_back_reads() {
    let cached = || {
        let mut disk = Disk::new(Model::Drive);
        disk.batch((0..30).map(|index| write(index * MB, MB)));
        disk
    };
    let mut disk = cached();
    let until_empty = 200 * MILLISECOND - disk.now;
    let latencies = disk.batch([Command::Flush, read(SIZE / 2, 4096)]);
    assert_eq!(latencies[0] / MILLISECOND, until_empty / MILLISECOND);
    assert!(latencies[1] > latencies[0]);
    assert!(cached().time_for([write_through(SIZE / 2, 4096)]) > until_empty);
}

#[test]
fn the_drive_serves_its_queue_nearest_first() {
    let mut rng = fastrand::Rng::with_seed(1);
    let reads: Vec<_> = (0..1_000).map(|_| read(rng.u64(..SIZE), 4096)).collect();
    let mut disk = Disk::new(Model::Drive);
    let one_by_one: Nanos = reads.iter().map(|&read| disk.time_for([read])).sum();
    assert!((9 * SECOND..10 * SECOND).contains(&one_by_one));
    let queued: Nanos = reads
        .chunks(20)
        .map(|queue| disk.time_for(queue.to_vec()))
        .sum();
    assert!(queued < one_by_one * 2 / 3, "{queued} of {one_by_one}");
}

#[test]
fn a_far_read_waits_for_a_stream_only_until_it_is_overdue() {
    let stream = (1..100).map(|index| read(index * MB, MB));
    let commands = [read(0, MB), read(SIZE / 2, 4096)].into_iter();
    let far = Disk::new(Model::Drive).batch(commands.chain(stream))[1];
    assert!((250..275).contains(&(far / MILLISECOND)), "{far}");
}

#[test]
fn the_drive_looks_ahead_of_a_reader_that_pauses() {
    let mut disk = Disk::new(Model::Drive);
    disk.batch([read(0, MIB)]);
    disk.now += SECOND;
    assert_eq!(disk.time_for([read(MIB, MIB / 2)]), 30 * MICROSECOND);
    assert!(disk.time_for([read(3 * MIB / 2, MIB)]) > 3 * MILLISECOND);
}

#[test]
fn the_cloud_volume_caps_requests_after_a_burst() {
    let latencies = Disk::new(Model::Cloud).batch([read(0, 4096); 3_150]);
    assert_eq!(latencies[0] / MICROSECOND, 708);
    assert_eq!(latencies[149], latencies[0]);
    assert_eq!(latencies[3_149] / MILLISECOND, 1_000);
}
