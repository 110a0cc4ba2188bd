//! A file system on a simulated device in virtual time, for tests.

use std::sync::Arc;

use bytes::Bytes;

use crate::backend::*;
use crate::config::Tier;
use crate::device::{Device, SimulatedDevice};
use crate::fs::*;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::store::{OpenOptions, Payload, Store};
use crate::throttle::Pass;

pub const DEVICE_BYTES: u64 = 64 << 20;

/// Runs `test` on a new volume.
pub fn with_volume<T>(seed: u64, test: impl AsyncFnOnce(TestVolume) -> T) -> T {
    let runtime = Runtime::simulated(seed);
    let device = SimulatedDevice::new(DEVICE_BYTES);
    let result = runtime.block_on(async { test(TestVolume::format(&runtime, device).await).await });
    runtime.shut_down();
    result
}

/// Its calls take paths without links or dots, and panic where a test has no use for the error.
#[derive(Clone)]
pub struct TestVolume {
    pub runtime: Runtime,
    pub device: Arc<SimulatedDevice>,
    pub fs: FileSystem,
    pub pass: Pass,
}

pub async fn resolve(fs: &FileSystem, pass: &Pass, path: &str) -> Result<Inode> {
    let mut inode = fs.inode(pass, InodeId::ROOT).await?;
    for name in path.split('/').filter(|name| !name.is_empty()) {
        inode = fs.lookup(pass, &inode, name.as_bytes()).await?;
    }
    Ok(inode)
}

pub async fn resolve_parent<'a>(
    fs: &FileSystem,
    pass: &Pass,
    path: &'a str,
) -> Result<(Inode, &'a [u8])> {
    let (parent, name) = path.rsplit_once('/').expect("a path starts with a slash");
    Ok((resolve(fs, pass, parent).await?, name.as_bytes()))
}

impl TestVolume {
    pub async fn format(runtime: &Runtime, device: Arc<SimulatedDevice>) -> Self {
        let root = root_attributes(Owner::default(), runtime.wall_clock().into());
        Store::format(runtime, vec![(device.clone(), Tier::Slow)], "", root)
            .await
            .unwrap();
        Self::mount(runtime, device).await
    }

    pub async fn mount(runtime: &Runtime, device: Arc<SimulatedDevice>) -> Self {
        let devices: Vec<Arc<dyn Device>> = vec![device.clone()];
        let store = Store::open(Governor::plain(runtime), devices, OpenOptions::default()).await;
        Self {
            runtime: runtime.clone(),
            device,
            fs: FileSystem::new(store.unwrap(), Atime::Relative),
            pass: Pass::default(),
        }
    }

    pub async fn unmount(&self) {
        self.fs.store().close().await.unwrap();
    }

    /// Unmount first.
    pub async fn fsck(&self, repair: bool) -> Report {
        check(&self.runtime, vec![self.device.clone()], repair, &|_| true)
            .await
            .unwrap()
    }

    pub async fn remount(&self) -> Self {
        self.unmount().await;
        Self::mount(&self.runtime, self.device.clone()).await
    }

    /// A copy of the device, as a power cut at this moment would leave it.
    pub fn after_power_cut(&self) -> Arc<SimulatedDevice> {
        let media = self.device.surviving_media(self.runtime.random());
        SimulatedDevice::with(media, Default::default())
    }

    pub async fn at(&self, path: &str) -> Inode {
        resolve(&self.fs, &self.pass, path).await.expect(path)
    }

    pub async fn parent_of<'a>(&self, path: &'a str) -> (Inode, &'a [u8]) {
        resolve_parent(&self.fs, &self.pass, path)
            .await
            .expect(path)
    }

    pub async fn make(&self, path: &str, new: NewInode) -> Inode {
        let (directory, name) = self.parent_of(path).await;
        self.fs
            .create(&self.pass, &directory, name, &new)
            .await
            .expect(path)
    }

    pub async fn directory(&self, path: &str) -> Inode {
        self.make(
            path,
            NewInode::new(Kind::Directory, 0o755, Owner::default()),
        )
        .await
    }

    pub async fn file(&self, path: &str, contents: &[u8]) -> Inode {
        let inode = self
            .make(path, NewInode::new(Kind::File, 0o644, Owner::default()))
            .await;
        self.write(&inode, 0, contents).await;
        inode
    }

    pub async fn write(&self, inode: &Inode, mut offset: u64, data: &[u8]) {
        let file = OpenFile::new(inode.clone());
        for piece in data.chunks(1 << 20) {
            self.fs
                .write(&self.pass, &file, Payload::new(offset, piece))
                .await
                .unwrap();
            offset += piece.len() as u64;
        }
    }

    pub async fn contents(&self, path: &str) -> Result<Bytes> {
        let file = OpenFile::new(resolve(&self.fs, &self.pass, path).await?);
        self.fs
            .read(&self.pass, &file, 0, file.inode().status().size as usize)
            .await
    }

    pub async fn link(&self, inode: &Inode, path: &str) -> Result<()> {
        let (directory, name) = self.parent_of(path).await;
        self.fs.link(&self.pass, inode, &directory, name).await
    }

    pub async fn unlink(&self, path: &str) {
        let (directory, name) = self.parent_of(path).await;
        self.fs
            .unlink(&self.pass, &directory, name)
            .await
            .expect(path);
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result<Option<Inode>> {
        let (from, name) = resolve_parent(&self.fs, &self.pass, from).await?;
        let (to, new_name) = resolve_parent(&self.fs, &self.pass, to).await?;
        self.fs
            .rename(
                &self.pass,
                (&from, name),
                (&to, new_name),
                Rename::default(),
                nothing_mapped,
            )
            .await
    }

    pub async fn set_xattr(&self, inode: &Inode, name: &[u8], value: &[u8]) -> Result<()> {
        self.fs
            .set_xattr(&self.pass, inode, name, value, SetXattr::default())
            .await
    }

    pub async fn names_in(&self, path: &str) -> Vec<String> {
        let directory = self.at(path).await;
        let entries = self
            .fs
            .list(&self.pass, &directory, 0..u64::MAX, usize::MAX)
            .await
            .unwrap();
        entries
            .iter()
            .map(|entry| String::from_utf8_lossy(&entry.name).into())
            .collect()
    }
}

/// Bytes that follow from `seed`, and in which no block is like another.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
