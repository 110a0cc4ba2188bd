//! How fast files stream once a nearly full volume has been churned.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use super::process::check_interrupt;
use super::rig::{BenchVolume, DiskSet, Rig};
use super::settings::{Setting, to_toml};
use super::status_line::StatusLine;
use super::{GIB, KIB, MB, MIB, stream};
use crate::lab::report::{LabReport, number, percent};
use crate::stats::Columns;

const DISK_BYTES: u64 = 4 * GIB;
const FULLNESS: f64 = 0.8;
/// The churn writes this many times the volume's size.
const TURNOVERS: u64 = 2;
/// Sizes of the churn's files are spread evenly over the logarithm of this range.
const SMALLEST_BYTES: u64 = 16 * KIB;
const DOUBLINGS: f64 = 10.0;
const OVERWRITE_BYTES: u64 = 16 * KIB;
const OVERWRITES_PER_FILE: usize = 4;
const FILES_PER_SYNC: u64 = 16;

const LARGE_FILE_BYTES: u64 = 384 * MIB;
const FILES_AT_ONCE: u64 = 8;

static ZEROS: [u8; MIB as usize] = [0; MIB as usize];

pub fn run(rig: &mut Rig, settings: &[Setting]) -> Result<LabReport> {
    let progress = StatusLine::new("ageing");
    let disks = DiskSet {
        size_bytes: DISK_BYTES,
        ..DiskSet::DRIVE
    };
    let (volume, class_file) = (rig.format(disks)?, to_toml(settings));
    progress.step("fresh");
    let fresh = probe(&volume, &class_file)?;
    progress.step("churn");
    volume.set_timed(false);
    let mount = volume.mount(&class_file)?;
    churn(mount.dir(), &progress)?;
    mount.unmount()?;
    progress.step("aged");
    let aged = probe(&volume, &class_file)?;

    let names = [
        "write a large file",
        "read it",
        "read the slowest of eight written at once",
    ];
    let mut table = Columns::new(&["MB/s", ">fresh", ">aged", ">of a fresh large file"]);
    let mut rows = Vec::new();
    for (index, name) in names.into_iter().enumerate() {
        let (part, rates) = (
            aged[index] / fresh[index.min(1)],
            [fresh[index], aged[index]],
        );
        table.row([
            name.to_owned(),
            number(rates[0] / MB),
            number(rates[1] / MB),
            percent(part),
        ]);
        rows.push(json!({
            "job": name, "fresh_bytes_per_second": rates[0], "aged_bytes_per_second": rates[1],
        }));
    }
    Ok(LabReport {
        text: format!(
            "ageing: churn at 80% full ({})\n{table}",
            volume.description
        ),
        json: rows.into(),
        panels: Vec::new(),
    })
}

/// Gives the rates of writing a large file, of reading it, and of reading the slowest of several
/// that were written at once. It leaves no file behind.
fn probe(volume: &BenchVolume, class_file: &str) -> Result<[f64; 3]> {
    volume.set_timed(true);
    let write_then_read = |files: u64| -> Result<(f64, f64)> {
        let mount = volume.mount(class_file)?;
        let paths: Vec<_> = (0..files)
            .map(|file| mount.dir().join(format!("probe-{file}")))
            .collect();
        let written = std::thread::scope(|scope| {
            let write =
                |path| scope.spawn(move || stream::write(path, LARGE_FILE_BYTES / files, &ZEROS));
            let writers: Vec<_> = paths.iter().map(PathBuf::as_path).map(write).collect();
            let rates = writers
                .into_iter()
                .map(|writer| writer.join().expect("a writer panicked"));
            rates.sum::<Result<f64>>()
        })?;
        mount.unmount()?;
        let mount = volume.mount(class_file)?;
        let mut slowest = f64::INFINITY;
        for path in &paths {
            slowest = slowest.min(stream::read(path)?);
        }
        paths.iter().try_for_each(fs::remove_file)?;
        mount.unmount()?;
        Ok((written, slowest))
    };
    let (written, read) = write_then_read(1)?;
    Ok([written, read, write_then_read(FILES_AT_ONCE)?.1])
}

/// Fills the volume, and then goes on adding files, overwriting bits of others, and deleting.
fn churn(dir: &Path, progress: &StatusLine) -> Result<()> {
    let space = nix::sys::statvfs::statvfs(dir)?;
    let size_bytes = space.blocks() * space.fragment_size();
    let full_bytes = (FULLNESS * size_bytes as f64) as u64;
    let total_bytes = full_bytes + TURNOVERS * size_bytes;
    let mut rng = fastrand::Rng::with_seed(0);
    let mut files: Vec<(PathBuf, u64)> = Vec::new();
    let (mut held_bytes, mut written_bytes, mut created) = (0, 0, 0);
    while written_bytes < total_bytes {
        check_interrupt()?;
        progress.detail(percent(written_bytes as f64 / total_bytes as f64));
        let len = (SMALLEST_BYTES as f64 * (rng.f64() * DOUBLINGS).exp2()) as u64;
        while held_bytes + len > full_bytes && !files.is_empty() {
            let (path, len) = files.swap_remove(rng.usize(..files.len()));
            fs::remove_file(path)?;
            held_bytes -= len;
        }
        let path = dir.join(format!("churn-{created}"));
        let file = File::create_new(&path)?;
        for offset in (0..len).step_by(ZEROS.len()) {
            file.write_all_at(&ZEROS[..(len - offset).min(MIB) as usize], offset)?;
        }
        files.push((path, len));
        (held_bytes, written_bytes, created) = (held_bytes + len, written_bytes + len, created + 1);
        if created % FILES_PER_SYNC == 0 {
            file.sync_all()?;
        }
        let (path, len) = &files[rng.usize(..files.len())];
        let file = File::options().write(true).open(path)?;
        for _ in 0..OVERWRITES_PER_FILE {
            let offset = rng.u64(..len / OVERWRITE_BYTES) * OVERWRITE_BYTES;
            file.write_all_at(&ZEROS[..OVERWRITE_BYTES as usize], offset)?;
        }
    }
    Ok(())
}
