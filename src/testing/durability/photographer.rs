//! The task that takes, reads and deletes snapshots while the workers run.

use std::sync::Arc;

use fastrand::Rng;

use super::album::read_snapshot;
use super::scenario::one_of;
use super::workload::{Stopped, Workload};
use crate::backend::{Error, Result};
use crate::runtime::{MILLISECOND, SECOND};
use crate::store::{self, Format};

/// Each is read whole after every crash.
const MOST_SNAPSHOTS: usize = 4;

/// Runs until it is dropped.
pub async fn photograph(workload: Arc<Workload>, mut rng: Rng) -> Stopped {
    let store = workload.fs.store();
    if store.format_version() == Format::One || !workload.scenario.has_snapshots {
        return std::future::pending().await;
    }
    loop {
        let most = one_of(&mut rng, [MILLISECOND, SECOND, 5 * SECOND, 20 * SECOND]);
        store.runtime().sleep(rng.u64(..most)).await;
        let names = workload.album.lock().certain();
        let done = match (rng.choice(&names), rng.usize(..=MOST_SNAPSHOTS + 1)) {
            (Some(name), 0) => read(&workload, name).await,
            (Some(name), draw)
                if draw <= names.len() + 1 && draw > 1 || names.len() >= MOST_SNAPSHOTS =>
            {
                delete(&workload, name).await
            }
            _ => take(&workload).await,
        };
        if let Err(error) = done {
            return workload.excuse(error);
        }
    }
}

async fn take(workload: &Workload) -> Result<()> {
    let (fs, marks) = (&workload.fs, workload.marks());
    let name = workload.album.lock().begin(fs.store().era(), marks.len());
    match fs.take_snapshot(&name).await {
        Err(Error::Storage(store::Error::Unusable(why))) if why.contains("too full") => {
            workload.album.lock().remove(&name);
        }
        taken => {
            taken?;
            workload.album.lock().set_certain(&name, true);
            workload.acknowledge(&marks, |_, _| true);
        }
    }
    Ok(())
}

async fn delete(workload: &Workload, name: &str) -> Result<()> {
    workload.album.lock().set_certain(name, false);
    workload.fs.delete_snapshot(name).await?;
    workload.album.lock().remove(name);
    Ok(())
}

/// While the workers move what it has into the past.
async fn read(workload: &Workload, name: &str) -> Result<()> {
    let tree = read_snapshot(&workload.fs, name).await?;
    for history in workload.album.lock().histories(name) {
        history.resumed_on(&tree);
    }
    Ok(())
}
