//! Each kind of damage to names, links and attributes: it is found, repaired, and then gone.

mod faults;
mod media;
mod random;

use fastrand::Rng;

use super::*;
use crate::backend::Backend;
use crate::backend::{Entry, Kind};
use crate::fs::items::{Place, StoredEntry, xattr_key};
use crate::fs::{Inode, acl};
use crate::store::{Intent, Table, Transaction};
use crate::testing::model::{Model, Operation, Scope, Subject, Tree, difference};
use crate::testing::volume::{TestVolume, noise, with_volume};

/// The inodes of a small tree, in the order of their ids from 2 on.
struct Sample {
    /// `/a`, with an xattr.
    a: Inode,
    /// `/a/b`.
    b: Inode,
    /// `/a/b/file`, and `/twin`.
    file: Inode,
    /// `/a/link`.
    link: Inode,
}

async fn sample(volume: &TestVolume) -> Sample {
    let (a, b) = (volume.directory("/a").await, volume.directory("/a/b").await);
    let file = volume.file("/a/b/file", b"contents").await;
    let link = volume
        .fs
        .symlink(&volume.pass, &a, b"link", b"b/file", Owner::default())
        .await
        .unwrap();
    volume.link(&file, "/twin").await.unwrap();
    volume
        .set_xattr(&a, b"user.note", &noise(0, 5000))
        .await
        .unwrap();
    Sample { a, b, file, link }
}

async fn tree_of(volume: &TestVolume) -> Tree {
    Subject::new(volume.fs.clone(), volume.pass.clone())
        .tree()
        .await
        .unwrap()
}

fn texts(findings: &[Finding]) -> Vec<&str> {
    findings
        .iter()
        .map(|finding| finding.text.as_str())
        .collect()
}

/// Gives what a check finds, and the volume after one repair.
async fn repaired(volume: &TestVolume) -> (Vec<Finding>, TestVolume) {
    let found = volume.fsck(false).await;
    let report = volume.fsck(true).await;
    let (left, mended): (Vec<_>, Vec<_>) = found
        .remaining
        .iter()
        .cloned()
        .partition(|finding| finding.repair == Repair::Impossible);
    assert_eq!(
        (found.repaired, report.repaired, &report.remaining),
        (Vec::new(), mended, &left)
    );
    assert_eq!(volume.fsck(false).await.remaining.len(), left.len());
    (
        found.remaining,
        TestVolume::mount(&volume.runtime, volume.device.clone()).await,
    )
}

fn add(transaction: &mut Transaction, directory: InodeId, entry: Entry) {
    entry
        .items()
        .iter()
        .for_each(|(table, key, value)| transaction.put(directory, *table, key, value));
}

fn remove(transaction: &mut Transaction, directory: InodeId, entry: Entry) {
    entry
        .items()
        .iter()
        .for_each(|(table, key, _)| transaction.delete(directory, *table, key));
}
