//! The hardware, the classes and the amount of work of one simulation.

use fastrand::Rng;

use crate::config::{Config, Tier};
use crate::device::Model;
use crate::runtime::{MILLISECOND, Nanos};
use crate::store::Format;

pub const MIB: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Scenario {
    /// The one that the volume is made with.
    pub format: Format,
    pub devices: Vec<(u64, Tier)>,
    pub model: Model,
    pub jitter: Nanos,
    pub discard: bool,
    /// Each has its own class and directory.
    pub workers: usize,
    /// For each worker, between two crashes.
    pub episodes: usize,
    /// Bounds the offsets and lengths of ordinary operations.
    pub max_bytes: u64,
    /// Whether some files get long enough for whole batches, or have hundreds of extents.
    pub has_large_files: bool,
    /// Whether it takes any, once the volume has format 2.
    pub has_snapshots: bool,
    /// The volume starts with only this much room.
    pub room_bytes: Option<u64>,
}

pub fn one_of<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

pub fn class_name(worker: usize) -> String {
    format!("worker{worker}")
}

impl Scenario {
    /// One worker, and so few writes that the power can be cut at each.
    pub fn short(format: Format, tiers: &[Tier]) -> Self {
        Self {
            format,
            devices: tiers.iter().map(|tier| (16 * MIB, *tier)).collect(),
            model: Model::Instant,
            jitter: MILLISECOND,
            discard: true,
            workers: 1,
            episodes: 16,
            max_bytes: 40_000,
            has_large_files: false,
            has_snapshots: false,
            room_bytes: None,
        }
    }

    pub fn random(rng: &mut Rng) -> Self {
        let is_nearly_full = rng.u32(..4) == 0;
        let has_large_files = !is_nearly_full && rng.u32(..6) == 0;
        let size_bytes = if has_large_files { 48 * MIB } else { 16 * MIB };
        let device = |rng: &mut Rng| {
            (
                size_bytes,
                one_of(rng, [Tier::Slow, Tier::Slow, Tier::Fast]),
            )
        };
        Self {
            format: one_of(rng, [Format::One, Format::Two, Format::Two]),
            devices: (0..one_of(rng, [1, 1, 2, 3]))
                .map(|_| device(rng))
                .collect(),
            model: one_of(rng, Model::ALL),
            jitter: one_of(rng, [0, MILLISECOND, 20 * MILLISECOND]),
            discard: rng.bool(),
            workers: rng.usize(2..=4),
            episodes: rng.usize(10..60),
            max_bytes: one_of(rng, [20_000, 100_000, 500_000]),
            has_large_files,
            has_snapshots: rng.u32(..5) > 0,
            room_bytes: is_nearly_full.then(|| rng.u64(..2 * MIB)),
        }
    }

    /// The first worker's class is throttled, and the fourth's may have automatic children. In
    /// format 2, some have keys about space.
    pub fn classes(&self, format: Format, rng: &mut Rng) -> Config {
        let policy = one_of(
            rng,
            ["fair", "fair", "wrr", "fifo", "htb", "obis", "reward"],
        );
        let cache = one_of(rng, ["4MiB", "32MiB", "256MiB"]);
        let mut text = format!(
            "scheduler = {{ policy = '{policy}', capacity = '50MB/s' }}\ncache.size = '{cache}'\n"
        );
        for worker in 0..self.workers {
            text += &format!(
                "[class.{}]\nweight = {}\n",
                class_name(worker),
                rng.u32(1..500)
            );
            text += one_of(rng, ["", "", "tier = 'fast'\n", "tier = 'slow'\n"]);
            if format > Format::One {
                let keys = [
                    "limit_space = '900KiB'\n",
                    "limit_files = 6\n",
                    "reserve_space = '1MiB'\n",
                ];
                text += keys.get(rng.usize(..10)).unwrap_or(&"");
            }
            text += match worker {
                0 => "limit = '1MB/s'\n",
                3 => one_of(rng, ["", "each.by = 'user'\n"]),
                _ => "",
            };
        }
        Config::parse(&text).unwrap()
    }
}
