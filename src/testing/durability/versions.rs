//! Every content that one file has had, and what a crash may leave of them.

use std::sync::Arc;

use crate::device::BLOCK_BYTES;

/// Blocks that did not change are shared with the version before.
#[derive(Clone, Default)]
struct Version {
    size: usize,
    blocks: Vec<Arc<[u8]>>,
}

#[derive(Clone)]
pub struct Versions(Vec<Version>);

impl Versions {
    pub fn starting_with(contents: &[u8]) -> Self {
        let mut versions = Self(Vec::new());
        versions.push(contents);
        versions
    }

    pub fn latest(&self) -> usize {
        self.0.len() - 1
    }

    pub fn push(&mut self, contents: &[u8]) {
        let earlier = self.0.last().map_or(&[][..], |last| &last.blocks);
        let share = |(index, block): (usize, &[u8])| match earlier.get(index) {
            Some(same) if **same == *block => same.clone(),
            _ => block.into(),
        };
        let blocks = contents.chunks(BLOCK_BYTES).enumerate().map(share);
        self.0.push(Version {
            size: contents.len(),
            blocks: blocks.collect(),
        });
    }

    /// Each block has to be as it was in some version from `oldest` on. A version that ended before
    /// the block does not count, so zeros in the place of appended data are a fault.
    pub fn allow(&self, oldest: usize, found: &[u8]) -> Result<(), String> {
        let (versions, size) = (&self.0[oldest..], found.len());
        let sizes: Vec<_> = versions.iter().map(|version| version.size).collect();
        let is_partly_stored = size.is_multiple_of(BLOCK_BYTES)
            && sizes.iter().any(|smaller| *smaller < size)
            && sizes.iter().any(|larger| *larger > size);
        if !sizes.contains(&size) && !is_partly_stored {
            return Err(format!("has {size} bytes, and has had {sizes:?}"));
        }
        for (index, block) in found.chunks(BLOCK_BYTES).enumerate() {
            let mut candidates = versions.iter().rev().filter_map(|v| v.blocks.get(index));
            if !candidates.any(|candidate| candidate.starts_with(block)) {
                return Err(format!(
                    "has neither old nor new data in block {index}; its sizes were {sizes:?}"
                ));
            }
        }
        Ok(())
    }
}

#[test]
fn only_mixtures_of_versions_since_the_sync_are_allowed() {
    let blocks = |bytes: &[u8]| {
        bytes
            .iter()
            .flat_map(|byte| [*byte; BLOCK_BYTES])
            .collect::<Vec<_>>()
    };
    let mut versions = Versions::starting_with(&blocks(&[1]));
    versions.push(&blocks(&[2, 3]));
    versions.push(&blocks(&[4, 5, 6, 7]));
    let allowed = |found: &[u8]| versions.allow(1, &blocks(found)).is_ok();
    assert!(allowed(&[2, 3]) && allowed(&[4, 3, 6]) && allowed(&[2, 5, 6, 7]));
    assert!(!allowed(&[1, 3]), "older than the sync");
    assert!(!allowed(&[2]), "shorter than what was synced");
    assert!(!allowed(&[2, 3, 0, 7]), "zeros for appended data");
    assert!(!allowed(&[3, 2]), "data from another place");
}
