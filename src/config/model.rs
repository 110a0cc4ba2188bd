//! What a valid class file means.

use crate::runtime::Nanos;

/// A class's index in [`Config::classes`]. It keeps its meaning across reloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClassId(pub u32);

impl ClassId {
    pub const DEFAULT: Self = Self(0);
    pub const MAINTENANCE: Self = Self(1);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug)]
pub struct Config {
    pub scheduler: SchedulerConfig,
    pub cache: CacheConfig,
    pub classes: Vec<Class>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SchedulerConfig {
    pub policy: PolicyKind,
    /// `None` leaves the choice to the policy.
    pub cost: Option<CostKind>,
    pub capacity_bytes_per_second: Option<u64>,
    pub admission: Admission,
    pub maximizer: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyKind {
    #[default]
    Fair,
    Wrr,
    Htb,
    Obis,
    Reward,
    Fifo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CostKind {
    Time,
    Bytes,
    Requests,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Admission {
    #[default]
    Enforce,
    Advise,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheConfig {
    pub size_bytes: u64,
    pub watermark_bytes: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Class {
    pub name: String,
    pub weight: u32,
    pub parent: Option<ClassId>,
    pub limit: Rates,
    pub burst_bytes: Option<u64>,
    pub reserve: Rates,
    pub latency_target: Option<Nanos>,
    pub tier: Option<Tier>,
    /// Gone from the file at a reload; it keeps its id so that its requests still drain.
    pub retired: bool,
}

/// The amounts per second of a limit or a reservation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub bytes: Option<u64>,
    pub read_bytes: Option<u64>,
    pub write_bytes: Option<u64>,
    pub operations: Option<u64>,
    pub read_operations: Option<u64>,
    pub write_operations: Option<u64>,
}

/// One file's rate: `bytes` in every `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileRate {
    pub bytes: u64,
    pub period: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Fast,
    Slow,
}

impl Class {
    pub fn new(name: &str, weight: u32) -> Self {
        Self {
            name: name.to_owned(),
            weight,
            parent: None,
            limit: Rates::default(),
            burst_bytes: None,
            reserve: Rates::default(),
            latency_target: None,
            tier: None,
            retired: false,
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            scheduler: SchedulerConfig::default(),
            cache: CacheConfig {
                size_bytes: 256 << 20,
                watermark_bytes: 128 << 20,
            },
            classes: vec![Class::new("default", 100), Class::new("maintenance", 10)],
        }
    }
}
