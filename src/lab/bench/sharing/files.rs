//! The files that a scenario's processes work on.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt, chown};
use std::path::Path;

use anyhow::{Context, Result};
use nix::sys::stat::{Mode, umask};
use tempfile::TempDir;

use super::scenario::{BenchLoad, Scenario};
use super::work::{Filling, Work};
use super::worker::{look_ups, postgres, programs};
use crate::device::BLOCK_BYTES;
use crate::lab::bench::MIB;
use crate::lab::bench::process::check_interrupt;

/// A directory of the benchmark's own on the user's mount.
pub fn directory_in(mount: &Path) -> Result<TempDir> {
    TempDir::with_prefix_in("qosfs-bench-", mount)
        .with_context(|| format!("cannot make a directory in {}", mount.display()))
}

/// The name and tier of each file or directory of one process, the slow one first.
pub fn of_process(load: &BenchLoad, process: usize) -> Vec<(String, Option<&'static str>)> {
    let name = format!("{}-{process}", load.name);
    match &load.work {
        Work::Transfers(pattern) if pattern.hit_percent.is_some() => {
            (["slow", "fast"].map(|tier| (format!("{name}-{tier}"), Some(tier)))).to_vec()
        }
        Work::LookUps { .. } | Work::DeepOpens { .. } => vec![(load.name.clone(), None)],
        _ => vec![(name, None)],
    }
}

/// Makes the scenario's files one after another, so that each can be laid out in one piece.
pub fn create(scenario: &Scenario, dir: &Path) -> Result<()> {
    // Like /tmp: each process may delete its own file.
    fs::set_permissions(dir, Permissions::from_mode(0o1777))?;
    let mut largest_use = BTreeMap::new();
    let mut loads: Vec<_> = scenario.loads().collect();
    loads.sort_by_key(|load| load.work.pattern().map(|pattern| pattern.file_bytes));
    for load in loads {
        let files = (0..load.processes).flat_map(|process| of_process(load, process));
        largest_use.extend(files.map(|(name, tier)| (name, (load, tier))));
    }
    // The processes run as other users, who must be able to read what is made here.
    let users_mask = umask(Mode::from_bits_truncate(0o022));
    let made = largest_use
        .into_iter()
        .try_for_each(|(name, (load, tier))| {
            let path = dir.join(name);
            create_one(&path, load, tier, scenario.uid_of(load))
                .with_context(|| format!("cannot prepare {}", path.display()))
        });
    umask(users_mask);
    made
}

fn create_one(path: &Path, load: &BenchLoad, tier: Option<&str>, owner: Option<u32>) -> Result<()> {
    let create_file = |file_bytes, contents| {
        let file = File::create_new(path)?;
        if let Some(tier) = tier {
            xattr::set(path, "user.qosfs.tier", tier.as_bytes())?;
        }
        fill(&file, file_bytes, contents)?;
        if let Some((name, value)) = load.xattr {
            xattr::set(path, name, value.as_bytes())?;
        }
        chown(path, owner, owner)?;
        Ok(file.sync_all()?)
    };
    let create_directory = || fs::create_dir(path).and_then(|()| chown(path, owner, owner));
    match &load.work {
        Work::Transfers(pattern) => create_file(pattern.file_bytes, pattern.contents),
        Work::OnFile {
            file_bytes,
            contents,
            ..
        } => create_file(*file_bytes, *contents),
        Work::LookUps { files, .. } => look_ups::create_many(path, *files),
        Work::DeepOpens { depth } => look_ups::create_deep(path, *depth),
        Work::Program(program) => {
            create_directory()?;
            programs::create_input(program, path)
        }
        Work::Pgbench => {
            create_directory()?;
            postgres::create_database(path, owner)
        }
        Work::Spin => Ok(()),
    }
}

fn fill(file: &File, file_bytes: u64, contents: Filling) -> Result<()> {
    // Zeros take no memory on a simulated disk, and qosfs stores them like any other bytes.
    let zeros = vec![0; MIB as usize];
    let write_pieces = |first: usize, piece_bytes: usize, stride_bytes| {
        for offset in (first as u64..file_bytes).step_by(stride_bytes) {
            check_interrupt()?;
            file.write_all_at(&zeros[..piece_bytes], offset)?;
        }
        anyhow::Ok(())
    };
    let write_every_other_block = |first| write_pieces(first, BLOCK_BYTES, 2 * BLOCK_BYTES);
    match contents {
        Filling::Hole => {}
        Filling::Data => write_pieces(0, zeros.len(), zeros.len())?,
        Filling::Fragments => write_every_other_block(0)?,
        Filling::Scattered => {
            write_every_other_block(0)?;
            // Once these blocks have their places, those between them must go elsewhere.
            file.sync_data()?;
            write_every_other_block(BLOCK_BYTES)?;
        }
    }
    Ok(file.set_len(file_bytes)?)
}

#[cfg(test)]
mod tests {
    use nix::unistd::{Whence, lseek};

    use super::*;

    /// Otherwise `SEEK_HOLE` would stop at the first extent, and cost nothing.
    #[test]
    fn a_scattered_file_has_no_hole_before_its_end() {
        const FILE_BYTES: u64 = 8 * BLOCK_BYTES as u64;
        let file = tempfile::tempfile().unwrap();
        fill(&file, FILE_BYTES, Filling::Scattered).unwrap();
        assert_eq!(lseek(&file, 0, Whence::SeekHole), Ok(FILE_BYTES as _));
    }
}
