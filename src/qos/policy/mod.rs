//! The ways to choose among classes.
//!
//! Each device has its own instance of one [`Policy`]. `htb` and `obis` are built on `fair`. The
//! modules `bucket`, `floors` and `sweep` are parts that several policies use.

mod bucket;
pub(super) mod checked;
mod fair;
mod fifo;
mod floors;
pub(super) mod htb;
mod interface;
pub(super) mod obis;
mod reward;
mod sweep;
mod volume_wide;
mod wrr;

pub use interface::{Choice, Classes, Policy, Served};
pub(super) use volume_wide::VolumeWide;

use crate::config::{Config, CostKind, PolicyKind};

pub(super) fn built_in(kind: PolicyKind, volume: &VolumeWide) -> Box<dyn Policy> {
    match kind {
        PolicyKind::Fair => Box::new(fair::Fair::new(volume)),
        PolicyKind::Htb => Box::new(htb::Htb::new(volume)),
        PolicyKind::Obis => Box::new(obis::Obis::new(volume)),
        PolicyKind::Reward => Box::new(reward::Reward::new(volume)),
        PolicyKind::Wrr => Box::<wrr::WeightedRoundRobin>::default(),
        PolicyKind::Fifo => Box::<fifo::Fifo>::default(),
    }
}

/// The cost function that the class file names, or else the one that suits its policy.
pub(super) fn cost_kind(config: &Config) -> CostKind {
    config
        .scheduler
        .cost
        .unwrap_or(match config.scheduler.policy {
            PolicyKind::Fair | PolicyKind::Htb | PolicyKind::Obis | PolicyKind::Reward => {
                CostKind::Time
            }
            PolicyKind::Wrr | PolicyKind::Fifo => CostKind::Bytes,
        })
}
