//! What one worker has done in its directory, and so what a crash may leave there.
//!
//! Names and attributes have to be exactly as they were after one of its operations, no earlier
//! than the last sync. Data may be older than that, but not older than its own last sync, nor than
//! the rename or link that published it.

use std::collections::BTreeMap;
use std::path::Path;

use super::versions::Versions;
use crate::backend::{Kind, OnTarget};
use crate::testing::model::{Answer, Model, Operation, Target, Tree, difference};

/// For each file, the oldest version of its data that a crash may leave. The key is the model's
/// number of the inode, and a file that is left out has version 0.
type Floors = BTreeMap<usize, usize>;

/// The state after an operation on names or attributes.
#[derive(Clone)]
struct Step {
    without_data: Model,
    published: Floors,
}

/// A point in a history.
#[derive(Clone, Default)]
pub struct Mark {
    step: usize,
    versions: Floors,
}

#[derive(Clone)]
pub struct History {
    pub directory: String,
    pub model: Model,
    steps: Vec<Step>,
    files: BTreeMap<usize, Versions>,
    durable: Mark,
    /// The point before the last operation, if that failed and so may or may not have happened.
    certain: Option<Mark>,
}

impl History {
    /// `directory` exists, and is empty.
    pub fn new(directory: String) -> Self {
        let (mut model, path, kind) = (Model::default(), directory.clone(), Kind::Directory);
        model.apply(&Operation::Create { path, kind }).unwrap();
        Self::starting_from(directory, model)
    }

    fn starting_from(directory: String, model: Model) -> Self {
        let first = Step {
            without_data: model.clone(),
            published: Floors::new(),
        };
        Self {
            directory,
            model,
            steps: vec![first],
            files: BTreeMap::new(),
            durable: Mark::default(),
            certain: None,
        }
    }

    /// All that is known to have happened.
    pub fn mark(&self) -> Mark {
        let latest = self
            .files
            .iter()
            .map(|(inode, file)| (*inode, file.latest()));
        self.certain.clone().unwrap_or_else(|| Mark {
            step: self.steps.len() - 1,
            versions: latest.collect(),
        })
    }

    /// A sync that began at `mark` has succeeded, for the data of the files that `covers` picks.
    pub fn acknowledge(&mut self, mark: &Mark, covers: impl Fn(usize) -> bool) {
        self.durable.step = self.durable.step.max(mark.step);
        for (inode, version) in mark.versions.iter().filter(|(inode, _)| covers(**inode)) {
            let floor = self.durable.versions.entry(*inode).or_default();
            *floor = (*floor).max(*version);
        }
    }

    /// Gives what the operation should have answered.
    pub fn record(&mut self, operation: &Operation) -> Answer {
        match operation {
            Operation::Read { .. } | Operation::Sync { .. } => self.model.apply(operation),
            Operation::Write { to: file, .. }
            | Operation::Truncate { of: file, .. }
            | Operation::Allocate { of: file, .. } => self.change_data(file, operation),
            _ => self.change_names(operation),
        }
    }

    /// For an operation that a failing device cut short. Nothing can follow it.
    pub fn record_doubtful(&mut self, operation: &Operation) {
        self.certain = Some(self.mark());
        drop(self.record(operation));
    }

    /// For an operation on data that ran out of space part of the way, and left `found`.
    pub fn record_partial(&mut self, operation: &Operation, file: &Target, found: Vec<u8>) {
        let inode = self.model.inode(file).unwrap();
        let before = self.versions_of(inode).latest();
        self.record(operation).unwrap();
        self.versions_of(inode).allow(before, &found).unwrap();
        self.versions_of(inode).push(&found);
        *self.model.contents(file).unwrap() = found;
    }

    fn versions_of(&mut self, inode: usize) -> &mut Versions {
        let empty = || Versions::starting_with(&[]);
        self.files.entry(inode).or_insert_with(empty)
    }

    fn change_data(&mut self, file: &Target, operation: &Operation) -> Answer {
        let answer = self.model.apply(operation)?;
        let inode = self.model.inode(file)?;
        self.versions_of(inode);
        let versions = self.files.get_mut(&inode).unwrap();
        versions.push(self.model.contents(file)?);
        Ok(answer)
    }

    fn change_names(&mut self, operation: &Operation) -> Answer {
        let published = self.published_by(operation);
        let answer = self.model.apply(operation)?;
        let mut step = self.steps.last().unwrap().clone();
        step.without_data.apply(operation)?;
        for inode in published {
            step.published
                .insert(inode, self.versions_of(inode).latest());
        }
        self.steps.push(step);
        Ok(answer)
    }

    /// The inodes whose new names must not outlive their data.
    fn published_by(&self, operation: &Operation) -> Vec<usize> {
        let at = |path: &str| self.model.inode(&Target::Path(path.to_owned())).ok();
        match operation {
            Operation::Rename { from, to, .. } if at(from) == at(to) => Vec::new(),
            Operation::Rename { from, to, .. }
                if at(to).is_none() && Path::new(from).parent() != Path::new(to).parent() =>
            {
                Vec::new()
            }
            Operation::Rename {
                from, to, target, ..
            } => {
                let partner = at(to).filter(|_| *target == OnTarget::Exchange);
                at(from).into_iter().chain(partner).collect()
            }
            Operation::Link { of, .. } => {
                let paths = self.model.paths();
                let is_unnamed =
                    |inode: &usize| paths.iter().all(|(path, _)| at(path) != Some(*inode));
                self.model
                    .inode(of)
                    .into_iter()
                    .filter(is_unnamed)
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    /// The history that goes on from `volume`, which a crash has left.
    ///
    /// # Panics
    /// If this history does not allow it.
    pub fn resumed_on(&self, volume: &Tree) -> Self {
        (self.try_resumed_on(volume)).unwrap_or_else(|complaint| panic!("{complaint}"))
    }

    pub fn try_resumed_on(&self, volume: &Tree) -> Result<Self, String> {
        let mut found = self.own_part(volume.clone());
        let files = found.iter_mut().filter(|(_, node)| node.kind == Kind::File);
        let data: Vec<_> = files
            .map(|(path, node)| {
                (
                    Target::Path(path.clone()),
                    std::mem::take(&mut node.contents),
                )
            })
            .collect();
        let tree_of = |step: &Step| self.own_part(step.without_data.tree());
        let steps = &self.steps[self.durable.step..];
        let mut complaint = None;
        for step in steps.iter().filter(|step| tree_of(step) == found) {
            match data
                .iter()
                .try_for_each(|(file, contents)| self.allows(step, file, contents))
            {
                Ok(()) => return Ok(self.resumed_at(step, data)),
                Err(why) => drop(complaint.get_or_insert(why)),
            }
        }
        Err(complaint.unwrap_or_else(|| {
            let since_sync = difference(&tree_of(&steps[0]), &found).unwrap();
            format!("the names match no state since the last sync, after which {since_sync}")
        }))
    }

    fn allows(&self, step: &Step, file: &Target, contents: &[u8]) -> Result<(), String> {
        let inode = step.without_data.inode(file).unwrap();
        let floor = |floors: &Floors| floors.get(&inode).copied().unwrap_or(0);
        let (synced, published) = (floor(&self.durable.versions), floor(&step.published));
        let never_written = Versions::starting_with(&[]);
        let versions = self.files.get(&inode).unwrap_or(&never_written);
        let since = if published > synced {
            "it got its name"
        } else {
            "its last sync"
        };
        versions
            .allow(synced.max(published), contents)
            .map_err(|why| format!("since {since}, {file:?} {why}"))
    }

    fn resumed_at(&self, step: &Step, data: Vec<(Target, Vec<u8>)>) -> Self {
        let mut model = step.without_data.clone();
        model.close_handles();
        let mut resumed = Self::starting_from(self.directory.clone(), model);
        for (file, contents) in data {
            let inode = resumed.model.inode(&file).unwrap();
            resumed
                .files
                .insert(inode, Versions::starting_with(&contents));
            *resumed.model.contents(&file).unwrap() = contents;
        }
        resumed
    }

    fn own_part(&self, mut tree: Tree) -> Tree {
        let inside = format!("{}/", self.directory);
        tree.retain(|path, _| path.starts_with(&inside));
        tree
    }
}
