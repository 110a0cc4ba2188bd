//! What the stats say of a volume's devices and space.

use super::layout::BLOCK;
use super::layout::version::Format;
use super::pool::Disk;
use super::services::Services;
use crate::runtime::SECOND;
use crate::stats::{DeviceReadout, Readout, SnapshotTotals, SpaceReadout};

pub fn readout(services: &Services) -> Readout {
    let usage = services.budget.ceiling.usage();
    let env = &services.core.env;
    Readout {
        format: Some(env.format.number()),
        space: Some(SpaceReadout {
            size_bytes: usage.total_bytes,
            used_bytes: usage.total_bytes.saturating_sub(usage.available_bytes),
            available_bytes: usage.available_bytes,
        }),
        usage: services.accounts.report(),
        snapshots: (env.format > Format::One).then(|| SnapshotTotals {
            count: services.catalog.count(),
            deleting: services.catalog.unswept(),
            held_bytes: services.catalog.clock().held_blocks.saturating_mul(BLOCK),
        }),
        ..env
            .governor
            .readout(devices(services), env.health.failure().cloned())
    }
}

pub fn devices(services: &Services) -> Vec<DeviceReadout> {
    let readout = |disk: &Disk| {
        let (member, traffic) = (disk.member, disk.dispatcher.traffic());
        let size_bytes = member.blocks * BLOCK;
        DeviceReadout {
            path: disk.name().to_owned(),
            size_bytes,
            used_bytes: size_bytes
                .saturating_sub(services.budget.ceiling.available_bytes_on(member.id)),
            errors: disk.dispatcher.errors(),
            stalled_seconds: disk.dispatcher.stalled_seconds(),
            tier: member.tier.to_string(),
            busy_seconds: traffic.busy_nanos as f64 / SECOND as f64,
            read_bytes: traffic.read_bytes,
            write_bytes: traffic.write_bytes,
        }
    };
    services
        .core
        .env
        .pool
        .disks()
        .values()
        .map(readout)
        .collect()
}
