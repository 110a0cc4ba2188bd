//! Remembers where directories are, so that finding a path seldom walks to the root.
//!
//! It keeps two things. A directory's *step* is its parent and its name, and changes only when that
//! directory moves. Its *path* saves going over the steps, and changes when any directory above it
//! moves. So a move costs one step and all paths, which the other steps then give back with no I/O.
//!
//! A reader may find a name just before a move and report it just after. So it takes the
//! [`Moves`] before it looks, and what it reports is ignored if there has been a move since.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

use crate::backend::InodeId;

/// For the steps, and as much again for the paths.
const MOST_BYTES: usize = 3 << 20;
/// What an entry takes beside its text, in a table that has just doubled.
const ENTRY_BYTES: usize = 160;

#[derive(Clone, Default)]
pub struct KnownPaths(Arc<RwLock<Tables>>);

#[derive(Clone)]
pub struct Step {
    pub parent: InodeId,
    pub name: Bytes,
}

/// How many directories have moved.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Moves(u64);

#[derive(Default)]
struct Tables {
    moves: Moves,
    steps: Bounded<Step>,
    paths: Bounded<Bytes>,
}

/// Starts empty again when it is full. Those who use it fill it anew at their own cost.
struct Bounded<T> {
    by_id: HashMap<InodeId, T>,
    bytes: usize,
}

impl KnownPaths {
    pub fn moves(&self) -> Moves {
        self.0.read().moves
    }

    pub fn step(&self, directory: InodeId) -> Option<Step> {
        self.0.read().steps.by_id.get(&directory).cloned()
    }

    /// It has no slash at its end, so that of the root is empty.
    pub fn path(&self, directory: InodeId) -> Option<Bytes> {
        match directory {
            InodeId::ROOT => Some(Bytes::new()),
            _ => self.0.read().paths.by_id.get(&directory).cloned(),
        }
    }

    pub fn learn_step(&self, directory: InodeId, step: Step, as_of: Moves) {
        let mut tables = self.0.write();
        if tables.moves == as_of {
            tables.steps.insert(directory, step.name.len(), step);
        }
    }

    pub fn learn_path(&self, directory: InodeId, path: Bytes, as_of: Moves) {
        let mut tables = self.0.write();
        if tables.moves == as_of {
            tables.paths.insert(directory, path.len(), path);
        }
    }

    /// Call it once the move is visible.
    pub fn note_move(&self, directory: InodeId) {
        let mut tables = self.0.write();
        tables.moves.0 += 1;
        tables.steps.by_id.remove(&directory);
        tables.paths = Bounded::default();
    }
}

impl<T> Default for Bounded<T> {
    fn default() -> Self {
        let by_id = HashMap::new();
        Self { by_id, bytes: 0 }
    }
}

impl<T> Bounded<T> {
    fn insert(&mut self, id: InodeId, text_bytes: usize, value: T) {
        if self.bytes + text_bytes + ENTRY_BYTES > MOST_BYTES {
            *self = Self::default();
        }
        self.bytes += text_bytes + ENTRY_BYTES;
        self.by_id.insert(id, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_found_before_a_move_is_not_remembered_after_it() {
        let (known, directory, name) = (KnownPaths::default(), InodeId(7), Bytes::from("old"));
        let as_of = known.moves();
        known.note_move(directory);
        known.learn_path(directory, name.clone(), as_of);
        let parent = InodeId::ROOT;
        known.learn_step(directory, Step { parent, name }, as_of);
        assert!(known.path(directory).is_none() && known.step(directory).is_none());
    }

    #[test]
    fn paths_take_no_more_than_their_bound() {
        let (known, path) = (KnownPaths::default(), Bytes::from(vec![b'a'; 4096]));
        for id in (2..2000).map(InodeId) {
            known.learn_path(id, path.clone(), known.moves());
            assert!(known.path(id).is_some());
            assert!(known.0.read().paths.by_id.len() * path.len() <= MOST_BYTES);
        }
    }
}
