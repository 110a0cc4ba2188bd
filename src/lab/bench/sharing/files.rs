//! The files that a scenario's processes work on.

use std::collections::BTreeMap;
use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::scenario::{BenchLoad, Scenario};
use super::work::Filling;
use crate::device::BLOCK_BYTES;
use crate::lab::bench::MIB;
use crate::lab::bench::process::check_interrupt;

/// A directory of the benchmark's own on the user's mount.
pub fn directory_in(mount: &Path) -> Result<TempDir> {
    TempDir::with_prefix_in("qosfs-bench-", mount)
        .with_context(|| format!("cannot make a directory in {}", mount.display()))
}

/// The name and tier of each file of one process, the slow one first.
pub fn of_process(load: &BenchLoad, process: usize) -> Vec<(String, Option<&'static str>)> {
    let name = format!("{}-{process}", load.name);
    match load.work.hit_percent {
        None => vec![(name, None)],
        Some(_) => (["slow", "fast"].map(|tier| (format!("{name}-{tier}"), Some(tier)))).to_vec(),
    }
}

/// Makes the scenario's files one after another, so that each can be laid out in one piece.
pub fn create(scenario: &Scenario, dir: &Path) -> Result<()> {
    // Like /tmp: each process may delete its own file.
    std::fs::set_permissions(dir, Permissions::from_mode(0o1777))?;
    let mut largest_use = BTreeMap::new();
    let mut loads: Vec<_> = scenario
        .stints()
        .into_iter()
        .map(|(load, _)| load)
        .collect();
    loads.sort_by_key(|load| load.work.file_bytes);
    for load in loads {
        let files = (0..load.processes).flat_map(|process| of_process(load, process));
        largest_use.extend(files.map(|(name, tier)| (name, (load, tier))));
    }
    for (name, (load, tier)) in largest_use {
        let path = dir.join(name);
        create_one(&path, load, tier, scenario.uid_of(load))
            .with_context(|| format!("cannot prepare {}", path.display()))?;
    }
    Ok(())
}

fn create_one(path: &Path, load: &BenchLoad, tier: Option<&str>, owner: Option<u32>) -> Result<()> {
    let file = File::create_new(path)?;
    if let Some(tier) = tier {
        xattr::set(path, "user.qosfs.tier", tier.as_bytes())?;
    }
    let (piece_bytes, stride_bytes, filled_bytes) = match load.work.contents {
        Filling::Hole => (0, 1, 0),
        Filling::Data => (MIB as usize, MIB as usize, load.work.file_bytes),
        Filling::Fragments => (BLOCK_BYTES, 2 * BLOCK_BYTES, load.work.file_bytes),
    };
    // Zeros take no memory on a simulated disk, and qosfs stores them like any other bytes.
    let zeros = vec![0; piece_bytes];
    for offset in (0..filled_bytes).step_by(stride_bytes) {
        check_interrupt()?;
        file.write_all_at(&zeros, offset)?;
    }
    file.set_len(load.work.file_bytes)?;
    if let Some((name, value)) = load.xattr {
        xattr::set(path, name, value.as_bytes())?;
    }
    fchown(&file, owner, owner)?;
    Ok(file.sync_all()?)
}
