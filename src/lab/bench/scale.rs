//! What more files cost, in time and in memory, on a huge sparse image.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::mount::Mount;
use super::process::check_interrupt;
use super::rig::{Rig, Testbed, mkfs, sparse_image};
use super::settings::{Setting, to_toml};
use super::status_line::StatusLine;
use super::{GIB, MIB, timed};
use crate::config::Config;
use crate::lab::report::{LabReport, number};
use crate::stats::Columns;

const DEFAULT_COUNTS: [u32; 2] = [100_000, 1_000_000];
const IMAGE_BYTES: u64 = 4096 * GIB;
/// Of each directory of the tree.
const FAN_OUT: u32 = 100;
/// The daemon may use this much beside its cache, and so much for each inode in the kernel.
const MEMORY_OVERHEAD_BYTES: u64 = 128 * MIB;
const MEMORY_BYTES_PER_INODE: u64 = 256;

#[derive(Clone, Copy)]
enum Nesting {
    Flat,
    Tree,
}

impl Nesting {
    fn name(self) -> &'static str {
        match self {
            Self::Flat => "one directory",
            Self::Tree => "tree",
        }
    }

    fn path(self, root: &Path, file: u32) -> PathBuf {
        let leaf = file / FAN_OUT;
        match self {
            Self::Flat => root.join(format!("all/file-{file:08}")),
            Self::Tree => root.join(format!("all/{}/{leaf}/file-{file:08}", leaf / FAN_OUT)),
        }
    }
}

/// Figures by name, in the order in which they were taken.
type Figures = Vec<(&'static str, f64)>;

pub fn run(rig: &Rig, counts: &[u32], settings: &[Setting]) -> Result<LabReport> {
    ensure!(
        matches!(rig.testbed, Testbed::Simulated(None)),
        "scale runs on a sparse image of its own; choose its place with --images"
    );
    let counts = if counts.is_empty() {
        &DEFAULT_COUNTS
    } else {
        counts
    };
    let progress = StatusLine::new("scale");
    let (mut text, mut runs) = (String::new(), Vec::new());
    for nesting in [Nesting::Flat, Nesting::Tree] {
        let mut columns = Vec::new();
        for &files in counts {
            progress.step(&format!("{files} files, {}", nesting.name()));
            let figures = measure(rig, nesting, files, &to_toml(settings), &progress)?;
            let by_name: serde_json::Map<_, _> = figures
                .iter()
                .map(|&(name, value)| (name.into(), value.into()))
                .collect();
            runs.push(json!({"layout": nesting.name(), "files": files, "figures": by_name}));
            columns.push(figures);
        }
        text += &table(nesting, counts, &columns).to_string();
    }
    Ok(LabReport {
        text: format!("scale: empty files on a sparse image of 4 TiB\n{text}"),
        json: runs.into(),
        panels: Vec::new(),
    })
}

fn measure(
    rig: &Rig,
    nesting: Nesting,
    files: u32,
    class_file: &str,
    progress: &StatusLine,
) -> Result<Figures> {
    let image = sparse_image(&rig.images, IMAGE_BYTES)?;
    let (devices, root) = ([image.path().to_owned()], rig.scratch().join("mount"));
    let timed_mount = || -> Result<(Mount, f64)> {
        let started = std::time::Instant::now();
        let mount = Mount::qosfs(&devices, &root, class_file)?;
        Ok((mount, started.elapsed().as_secs_f64()))
    };
    let micros_each = |step: &str, order: &[u32], act: &dyn Fn(&Path) -> std::io::Result<()>| {
        progress.detail(step.to_owned());
        let each = |&file: &u32| Ok(act(&nesting.path(&root, file))?).and(check_interrupt());
        timed(|| order.iter().try_for_each(each)).map(|seconds| seconds * 1e6 / order.len() as f64)
    };
    let mut order: Vec<u32> = (0..files).collect();
    let mut figures = vec![("mkfs, s", timed(|| mkfs(&devices, &[], false))?)];

    let (mount, _) = timed_mount()?;
    for file in (0..files).step_by(FAN_OUT as usize) {
        fs::create_dir_all(nesting.path(&root, file).with_file_name(""))?;
    }
    let create = |path: &Path| File::create_new(path).map(drop);
    figures.push(("create, µs", micros_each("create", &order, &create)?));
    File::open(&root)?.sync_all()?;
    let mut peak_bytes = peak_memory_bytes(&mount)?;
    mount.crash();

    let (mount, seconds) = timed_mount()?;
    figures.push(("mount after a crash, s", seconds));
    progress.detail("list".to_owned());
    let listing = timed(|| {
        let found = count_files(&root.join("all"))?;
        ensure!(
            found == files,
            "{found} of {files} synced files outlived the crash"
        );
        Ok(())
    })?;
    figures.push(("list, µs", listing * 1e6 / f64::from(files)));
    peak_bytes = peak_bytes.max(peak_memory_bytes(&mount)?);
    mount.unmount()?;

    let (mount, seconds) = timed_mount()?;
    figures.push(("clean mount, s", seconds));
    let mut rng = fastrand::Rng::with_seed(0);
    rng.shuffle(&mut order);
    let stat = |path: &Path| fs::metadata(path).map(drop);
    figures.push(("random cold stat, µs", micros_each("stat", &order, &stat)?));
    rng.shuffle(&mut order);
    let unlink = |path: &Path| fs::remove_file(path);
    figures.push(("random unlink, µs", micros_each("unlink", &order, &unlink)?));
    peak_bytes = peak_bytes.max(peak_memory_bytes(&mount)?);
    mount.unmount()?;

    let bound_bytes = Config::parse(class_file)?.cache.size_bytes
        + MEMORY_OVERHEAD_BYTES
        + MEMORY_BYTES_PER_INODE * u64::from(files);
    figures.push(("daemon's peak memory, MiB", (peak_bytes / MIB) as f64));
    figures.push(("its bound, MiB", (bound_bytes / MIB) as f64));
    Ok(figures)
}

fn count_files(dir: &Path) -> Result<u32> {
    let count = |entry: std::io::Result<fs::DirEntry>| {
        check_interrupt()?;
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            count_files(&entry.path())
        } else {
            Ok(1)
        }
    };
    fs::read_dir(dir)?.map(count).sum()
}

fn peak_memory_bytes(mount: &Mount) -> Result<u64> {
    let daemon = mount.daemon_id().context("the mount has no daemon")?;
    let status = fs::read_to_string(format!("/proc/{daemon}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kibibytes = line.context("the daemon has gone")?.trim_end_matches("kB");
    Ok(kibibytes.trim().parse::<u64>()? * 1024)
}

fn table(nesting: Nesting, counts: &[u32], columns: &[Figures]) -> Columns {
    let counts: Vec<_> = counts
        .iter()
        .map(|count| format!(">{count} files"))
        .collect();
    let headings = [nesting.name()]
        .into_iter()
        .chain(counts.iter().map(String::as_str));
    let mut table = Columns::new(&headings.chain([">growth"]).collect::<Vec<_>>());
    for (row, &(name, first)) in columns[0].iter().enumerate() {
        let values = columns.iter().map(|figures| number(figures[row].1));
        let last = columns[1..].last().filter(|_| name.ends_with("µs"));
        let growth = last.map(|figures| format!("{:.2}×", figures[row].1 / first));
        table.row([name.to_owned()].into_iter().chain(values).chain(growth));
    }
    table.without_empty()
}
