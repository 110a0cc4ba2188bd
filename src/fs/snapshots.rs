//! Snapshots as directories: each is a name in `.qosfs/snapshots`, which is stored nowhere.

use serde::{Deserialize, Serialize};

use super::inodes::Inodes;
use super::items::check_name;
use crate::backend::{Entry, Error, FIRST_POSITION, Kind, Result};
use crate::config::printable;
use crate::store::{SnapshotInfo, Store};
use crate::throttle::Pass;

/// A line of `snapshot list`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ListedSnapshot {
    pub name: String,
    pub created_unix_seconds: i64,
    /// The file data that deleting it would free.
    pub exclusive_bytes: u64,
}

pub async fn take(inodes: &Inodes, name: &str) -> Result<()> {
    let fault = match check_name(name.as_bytes()) {
        Err(Error::NameTooLong) => "a name has at most 255 bytes".to_owned(),
        Err(fault) => fault.to_string(),
        Ok(()) if name.contains(char::is_control) => "a name cannot hold control characters".into(),
        Ok(()) => return Ok(inodes.store.take_snapshot(name.as_bytes()).await?),
    };
    let name = printable(name);
    Err(Error::Invalid(format!(
        "`{name}` cannot name a snapshot: {fault}"
    )))
}

pub async fn delete(inodes: &Inodes, name: &str) -> Result<()> {
    let deleted = inodes.store.delete_snapshot(name.as_bytes()).await?;
    // A much later snapshot may get the same ids.
    inodes.known_paths.note_move(deleted.root);
    Ok(())
}

/// The oldest first.
pub async fn list(store: &Store, pass: &Pass) -> Result<Vec<ListedSnapshot>> {
    store.format_version().require_second()?;
    let mut list = Vec::new();
    for snapshot in store.snapshots() {
        list.push(ListedSnapshot {
            name: String::from_utf8_lossy(&snapshot.name).into(),
            created_unix_seconds: snapshot.created.seconds,
            exclusive_bytes: store.exclusive_bytes(pass, &snapshot).await?,
        });
    }
    Ok(list)
}

impl From<SnapshotInfo> for Entry {
    fn from(snapshot: SnapshotInfo) -> Self {
        Self {
            position: FIRST_POSITION + u64::from(snapshot.number),
            id: snapshot.root,
            kind: Kind::Directory,
            name: snapshot.name,
        }
    }
}
