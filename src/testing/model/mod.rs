//! A file system in memory that is too simple to be wrong, for tests to compare the real one with.
//!
//! Draw an [`Operation`], give it to [`Model::apply`] and to [`Subject::apply`], and compare the
//! answers; then compare [`Model::tree`] with [`Subject::tree`].

mod operation;
mod random;
mod reference;
mod subject;

use std::collections::BTreeMap;

pub use operation::{Operation, Target};
pub use random::Scope;
pub use reference::Model;
pub use subject::Subject;

use crate::backend::{Kind, Owner, Result};

/// What an operation gives back: the bytes of a read, and otherwise none.
pub type Answer = Result<Vec<u8>>;

/// Everything in a volume, by path. The root's path is empty.
pub type Tree = BTreeMap<String, Node>;

/// All that can be seen of an inode, but for its times.
#[derive(Clone, PartialEq, Eq)]
pub struct Node {
    pub kind: Kind,
    pub permissions: u32,
    pub owner: Owner,
    pub links: u32,
    /// A file's data or a link's target.
    pub contents: Vec<u8>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl std::fmt::Debug for Node {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            kind,
            permissions,
            owner,
            links,
            contents,
            xattrs,
        } = self;
        let digest = |bytes: &[u8]| {
            format!(
                "{} bytes #{:x}",
                bytes.len(),
                twox_hash::XxHash3_64::oneshot(bytes)
            )
        };
        write!(
            out,
            "{kind:?} {permissions:o} {owner:?}, {links} links, {}",
            digest(contents)
        )?;
        xattrs.iter().try_for_each(|(name, value)| {
            write!(out, ", {}: {}", name.escape_ascii(), digest(value))
        })
    }
}

/// Whether both succeeded with the same bytes, or failed in the same way.
pub fn agree(expected: &Answer, found: &Answer) -> bool {
    expected.as_ref().map_err(std::mem::discriminant)
        == found.as_ref().map_err(std::mem::discriminant)
}

/// The first path at which the trees differ, with what each has there.
pub fn difference(expected: &Tree, found: &Tree) -> Option<String> {
    let path = expected
        .keys()
        .chain(found.keys())
        .find(|path| expected.get(*path) != found.get(*path))?;
    Some(format!(
        "`{path}` should be {:?} and is {:?}",
        expected.get(path),
        found.get(path)
    ))
}
