//! What a benchmark runs on, and the fresh volumes that it makes there.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::{NamedTempFile, TempDir};

use super::disk::SimulatedDisk;
use super::mount::Mount;
use super::process::{catch_interrupts, qosfs, run};
use super::{GIB, MIB};
use crate::device::{AlignedBuffer, Model};

const RAW_READING_TIME: Duration = Duration::from_secs(2);
/// What the readers of a raw device ask for at a time, all together.
const RAW_CALL_BYTES: u64 = 32 * MIB;
const RAW_READERS: u64 = 16;
const RAW_SPACING_BYTES: u64 = 64 * MIB;

/// What the user has chosen to run the benchmarks on.
pub enum Testbed {
    /// Each benchmark's own choice of disks, or all of one model.
    Simulated(Option<Model>),
    /// The user's devices, which are formatted.
    Devices {
        slow: Vec<PathBuf>,
        fast: Vec<PathBuf>,
        force: bool,
    },
    /// The user's mount, of any file system.
    Mount(PathBuf),
    /// qosfs over another file system, on the benchmark's own disk or on one of this model.
    Over(BelowKind, Option<Model>),
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum BelowKind {
    /// ext4 on a loop device on the simulated disk
    Ext4,
    /// A simulated network file system, which takes 2 ms for each request
    Share,
    /// tmpfs, for speed
    Tmpfs,
}

/// The simulated disks that a benchmark is meant for.
#[derive(Clone, Copy)]
pub struct DiskSet {
    pub slow: &'static [Model],
    pub fast: &'static [Model],
    pub size_bytes: u64,
}

impl DiskSet {
    pub const DRIVE: Self = Self {
        slow: &[Model::Drive],
        fast: &[],
        size_bytes: 8 * GIB,
    };
    /// A disk that takes no time needs no simulation, so it is a plain image file.
    pub const IMAGE: Self = Self {
        slow: &[Model::Instant],
        ..Self::DRIVE
    };
}

/// A testbed, and the temporary directory for its disks and mounts.
pub struct Rig {
    pub(super) testbed: Testbed,
    /// Where image files are kept.
    pub(super) images: PathBuf,
    scratch: TempDir,
}

impl Rig {
    pub const DEFAULT_IMAGES: &str = "/dev/shm";

    pub fn new(testbed: Testbed, images: PathBuf) -> Result<Self> {
        catch_interrupts()?;
        let scratch = TempDir::with_prefix("qosfs-bench-")
            .context("cannot make a temporary directory; set TMPDIR to a writable one")?;
        // PostgreSQL finds its files by their whole paths, as another user.
        fs::set_permissions(&scratch, Permissions::from_mode(0o755))?;
        Ok(Self {
            testbed,
            images,
            scratch,
        })
    }

    pub(super) fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// Makes an empty volume. Simulated disks take no time until [`BenchVolume::set_timed`].
    pub(super) fn format(&mut self, disks: DiskSet) -> Result<BenchVolume> {
        let mut volume = BenchVolume {
            description: String::new(),
            devices: Vec::new(),
            simulated: Vec::new(),
            images: Vec::new(),
            scratch: self.scratch.path().to_owned(),
        };
        match &mut self.testbed {
            Testbed::Simulated(chosen) => {
                let mut names = Vec::new();
                for &model in disks.slow.iter().chain(disks.fast) {
                    let name = match chosen.unwrap_or(model) {
                        Model::Instant => volume.add_image(&self.images, disks.size_bytes),
                        model => volume.add_simulated(model, disks.size_bytes),
                    };
                    names.push(name?);
                }
                volume.description = names.join(" + ");
                if !volume.simulated.is_empty() {
                    volume.description.insert_str(0, "simulated ");
                }
                let (slow, fast) = volume.devices.split_at(disks.slow.len());
                mkfs(slow, fast, false)?;
            }
            Testbed::Devices { slow, fast, force } => {
                ensure!(
                    disks.fast.is_empty() || !fast.is_empty(),
                    "this benchmark needs a fast tier; name its device with --fast"
                );
                mkfs(slow, fast, *force)?;
                // The next benchmark may force its format, since it overwrites only this one's
                // volume.
                *force = true;
                volume.devices = [&slow[..], fast].concat();
                let names = volume.devices.iter().map(|path| path.to_string_lossy());
                volume.description = names.collect::<Vec<_>>().join(" + ");
            }
            Testbed::Mount(_) => {
                anyhow::bail!("this benchmark makes volumes of its own; leave out --mount")
            }
            Testbed::Over(..) => anyhow::bail!("this benchmark needs a volume; leave out --over"),
        }
        Ok(volume)
    }
}

pub fn sparse_image(dir: &Path, size_bytes: u64) -> Result<NamedTempFile> {
    let image = NamedTempFile::with_prefix_in("qosfs-bench-", dir)
        .context("cannot make an image; choose another --images")?;
    image.as_file().set_len(size_bytes)?;
    Ok(image)
}

pub fn mkfs(slow: &[PathBuf], fast: &[PathBuf], force: bool) -> Result<()> {
    let mut command = qosfs("mkfs");
    command.args(force.then_some("--force"));
    for device in fast {
        command.arg("--fast").arg(device);
    }
    run(command.arg("--").args(slow)).map(drop)
}

pub struct BenchVolume {
    pub description: String,
    devices: Vec<PathBuf>,
    simulated: Vec<SimulatedDisk>,
    images: Vec<NamedTempFile>,
    scratch: PathBuf,
}

impl BenchVolume {
    /// Gives the new device's name for the description, as does [`BenchVolume::add_image`].
    fn add_simulated(&mut self, model: Model, size_bytes: u64) -> Result<String> {
        let path = self.scratch.join(format!("disk-{}", self.devices.len()));
        self.simulated
            .push(SimulatedDisk::serve(&path, model, size_bytes)?);
        self.devices.push(path);
        Ok(format!("{model:?}").to_lowercase())
    }

    fn add_image(&mut self, dir: &Path, size_bytes: u64) -> Result<String> {
        let image = sparse_image(dir, size_bytes)?;
        self.devices.push(image.path().to_owned());
        self.images.push(image);
        Ok(format!("an image in {}", dir.display()))
    }

    pub fn set_timed(&self, is_timed: bool) {
        self.simulated
            .iter()
            .for_each(|disk| disk.set_timed(is_timed));
    }

    pub fn mount(&self, class_file: &str) -> Result<Mount> {
        Mount::qosfs(&self.devices, &self.scratch.join("mount"), class_file)
    }

    /// What the devices together stream with no file system, if all of them are paths.
    pub fn raw_bytes_per_second(&self) -> Result<Option<f64>> {
        if !self.devices.iter().all(|path| path.exists()) {
            return Ok(None);
        }
        let rates = self.devices.iter().map(|path| {
            best_stream(path).with_context(|| format!("cannot read {} directly", path.display()))
        });
        rates.sum::<Result<f64>>().map(Some)
    }
}

/// A disk is quickest with one reader, and a device with several channels with many.
fn best_stream(path: &Path) -> Result<f64> {
    let together = std::thread::scope(|scope| {
        let start = |index| {
            scope.spawn(move || {
                stream(
                    path,
                    index * RAW_SPACING_BYTES,
                    RAW_CALL_BYTES / RAW_READERS,
                )
            })
        };
        let readers: Vec<_> = (0..RAW_READERS).map(start).collect();
        readers
            .into_iter()
            .map(|reader| reader.join().expect("a reader does not panic"))
            .sum::<Result<f64>>()
    })?;
    Ok(stream(path, 0, RAW_CALL_BYTES)?.max(together))
}

fn stream(path: &Path, from: u64, call_bytes: u64) -> Result<f64> {
    let device = (File::options().read(true).custom_flags(libc::O_DIRECT)).open(path)?;
    let mut buffer = AlignedBuffer::zeroed(call_bytes as usize);
    // The first call pays for a seek and for the buffer's pages.
    let start = from + device.read_at(&mut buffer, from)? as u64;
    let (started, mut offset) = (Instant::now(), start);
    while started.elapsed() < RAW_READING_TIME {
        match device.read_at(&mut buffer, offset)? {
            0 => break,
            len => offset += len as u64,
        }
    }
    Ok((offset - start) as f64 / started.elapsed().as_secs_f64())
}
