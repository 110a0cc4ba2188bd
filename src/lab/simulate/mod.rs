//! What classes would get on many devices: the production scheduler, limits and placement, with
//! model clients and devices, in virtual time.

mod cluster;
mod device_map;
pub mod forecast;
mod spread;
mod sweep;

use anyhow::Result;

pub use cluster::Hardware;

use crate::config::PolicyKind;
use crate::lab::report::LabReport;

/// The experiments in section 4.3 of the Bourbon paper.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Preset {
    /// Load per device with 1,024 files of 1 GB on 1,024 devices (figures 10 and 11)
    Spread,
    /// The same with files of 32 MB (figure 12)
    SpreadSmall,
    /// The same with 500,000 files of 1 GB on 5,000 devices (figure 13)
    SpreadLarge,
    /// Two classes, 25:75, with equal and rising demand on 1,000 devices (figures 14 and 15)
    EqualDemand,
    /// The lighter class asks for everything, and the other for more and more (figures 16 and 17)
    UnequalDemand,
}

impl Preset {
    /// The paper's number of devices and its policy, unless others are given.
    pub fn run(
        self,
        devices: Option<u32>,
        policy: Option<PolicyKind>,
        seed: u64,
    ) -> Result<LabReport> {
        let spread =
            |files, stripes, usual| Ok(spread::run(files, stripes, devices.unwrap_or(usual), seed));
        let sweep = |balance| {
            sweep::run(
                balance,
                devices.unwrap_or(1000),
                policy.unwrap_or(PolicyKind::Wrr),
                seed,
            )
        };
        match self {
            Self::Spread => spread(1024, 1024, 1024),
            Self::SpreadSmall => spread(1024, 32, 1024),
            Self::SpreadLarge => spread(500_000, 1024, 5000),
            Self::EqualDemand => sweep(sweep::Balance::Equal),
            Self::UnequalDemand => sweep(sweep::Balance::Unequal),
        }
    }
}
