//! The snapshots that a volume must have, may have and must not have, and what is in each.
//!
//! A snapshot has to hold every worker's directory exactly as it was at one instant: when the store's
//! era ended. Only an operation that was under way then may be in it, or not, or in part.

use std::collections::BTreeMap;

use super::history::{History, Mark};
use crate::backend::{Backend, InodeId, Kind, Result};
use crate::fs::FileSystem;
use crate::testing::model::{Subject, Tree};
use crate::throttle::Pass;

#[derive(Clone)]
struct Picture {
    /// In which it was asked for.
    era: u32,
    /// False while taking or deleting it has not succeeded.
    is_certain: bool,
    /// For each worker, once that has got past the instant.
    histories: Vec<Option<History>>,
}

/// By names, which sort as the snapshots were taken.
#[derive(Clone, Default)]
pub struct Album {
    pictures: BTreeMap<String, Picture>,
    taken: usize,
}

impl Album {
    /// Gives the name for a snapshot that is about to be asked for.
    pub fn begin(&mut self, era: u32, workers: usize) -> String {
        self.taken += 1;
        let name = format!("{:04}", self.taken);
        let picture = Picture {
            era,
            is_certain: false,
            histories: vec![None; workers],
        };
        self.pictures.insert(name.clone(), picture);
        name
    }

    pub fn set_certain(&mut self, name: &str, is_certain: bool) {
        self.pictures.get_mut(name).unwrap().is_certain = is_certain;
    }

    pub fn remove(&mut self, name: &str) {
        self.pictures.remove(name);
    }

    /// As a rollback to `name` does.
    pub fn remove_later_than(&mut self, name: &str) {
        self.pictures.retain(|other, _| other.as_str() <= name);
    }

    pub fn certain(&self) -> Vec<String> {
        let certain = self.pictures.iter().filter(|(_, it)| it.is_certain);
        certain.map(|(name, _)| name.clone()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.pictures.is_empty()
    }

    /// Call it before and after each operation. `history` was at `mark` when `era` began, unless
    /// that was before the last call.
    pub fn observe(&mut self, era: u32, worker: usize, history: &History, mark: &Mark) {
        for picture in self.pictures.values_mut().filter(|it| it.era < era) {
            picture.histories[worker].get_or_insert_with(|| {
                let mut frozen = history.clone();
                frozen.acknowledge(mark, |_| true);
                frozen
            });
        }
    }

    /// Those of the workers that are known to have got past the snapshot.
    pub fn histories(&self, name: &str) -> Vec<History> {
        let picture = self.pictures.get(name).into_iter();
        picture
            .flat_map(|it| it.histories.iter().flatten().cloned())
            .collect()
    }

    /// Whether these can be the names of all the volume's snapshots.
    pub fn allows(&self, names: &[String]) -> bool {
        names.iter().all(|name| self.pictures.contains_key(name))
            && self.certain().iter().all(|name| names.contains(name))
    }

    /// The album that goes on from what a crash has left. From here on, no snapshot may differ at all.
    ///
    /// # Panics
    /// If this one does not allow it.
    pub fn resumed_on(&self, found: &BTreeMap<String, Tree>) -> Self {
        let names: Vec<_> = found.keys().cloned().collect();
        assert!(self.allows(&names), "{names:?} for {:?}", self.certain());
        let resume = |(name, tree): (&String, &Tree)| {
            let picture = &self.pictures[name];
            let resumed = picture.histories.iter().map(|history| {
                let history = history.as_ref().expect("its instant has passed");
                let resumed = history.try_resumed_on(tree);
                Some(resumed.unwrap_or_else(|why| panic!("in the snapshot {name}: {why}")))
            });
            let resumed = Picture {
                is_certain: true,
                histories: resumed.collect(),
                ..*picture
            };
            (name.clone(), resumed)
        };
        Self {
            pictures: found.iter().map(resume).collect(),
            taken: self.taken,
        }
    }
}

/// All that is in the directories of a snapshot's root.
pub async fn read_snapshot(fs: &FileSystem, name: &str) -> Result<Tree> {
    let (pass, mut tree) = (Pass::default(), Tree::new());
    let all = fs.inode(&pass, InodeId::SNAPSHOTS).await?;
    let root = fs.lookup(&pass, &all, name.as_bytes()).await?;
    let subject = Subject::new(fs.clone(), pass.clone());
    for entry in fs.list(&pass, &root, 0..u64::MAX, usize::MAX).await? {
        if entry.kind == Kind::Directory {
            let path = format!("/{}", entry.name.escape_ascii());
            tree.append(&mut subject.tree_below(path, entry.id).await?);
        }
    }
    Ok(tree)
}

pub async fn read_snapshots(fs: &FileSystem) -> Result<BTreeMap<String, Tree>> {
    let mut trees = BTreeMap::new();
    for snapshot in fs.store().snapshots() {
        let name = snapshot.name.escape_ascii().to_string();
        trees.insert(name.clone(), read_snapshot(fs, &name).await?);
    }
    Ok(trees)
}
