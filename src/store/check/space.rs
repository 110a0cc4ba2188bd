//! Compares the free-space tree with the blocks that are really in use.

use std::collections::BTreeSet;

use rangemap::RangeSet;

use super::items::{Cursor, Items, all_keys};
use super::nodes::Which;
use super::{Meter, Repair, Survey, TAG};
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Address, blocks_in, overlap};
use crate::store::layout::group::{self, Group, MAPS, Summary};
use crate::store::{Error, Result};

/// Blocks that are wrongly recorded in one way.
#[derive(Default)]
struct Discrepancy {
    first: Option<Address>,
    blocks: u64,
}

impl Discrepancy {
    fn add(&mut self, these: &RangeSet<Address>, but_not: &RangeSet<Address>) {
        for gap in these.iter().flat_map(|run| but_not.gaps(run)) {
            self.first.get_or_insert(gap.start);
            self.blocks += blocks_in(&gap);
        }
    }

    fn describe(&self, state: &str) -> Option<String> {
        Some(format!(
            "{} bytes are {state}, from {} on",
            self.blocks * BLOCK,
            self.first?
        ))
    }
}

impl Survey {
    /// Everything in the item tree has been claimed. Gives the number of nodes, if all could be reached.
    pub(super) async fn check_space(&mut self, meter: &mut Meter<'_>) -> Result<Option<u64>> {
        let store = self.items.store.clone();
        let mut own_spans = Vec::new();
        let walked = store
            .walk(Which::Space, meter, |pointer| {
                own_spans.extend(pointer.spans())
            })
            .await?;
        self.problems.extend(walked.problems);
        let is_whole = walked.lost.is_empty();
        if is_whole {
            match self.compare_space().await {
                Err(Error::DamagedMetadata(cause)) => self.note(
                    None,
                    Repair::Whole,
                    format!("the free-space tree is malformed: {cause}"),
                ),
                compared => compared?,
            }
        }
        // The tree does not record its own nodes.
        own_spans.retain(|span| store.core.is_for_data(span));
        if own_spans.iter().any(|span| self.claims.overlaps(span)) {
            self.note(
                None,
                Repair::Whole,
                "the free-space tree has blocks that something else has too",
            );
        }
        own_spans.iter().for_each(|span| self.claims.insert(span));
        Ok(is_whole.then_some(walked.nodes))
    }

    async fn compare_space(&mut self) -> Result<()> {
        let store = self.items.store.clone();
        let map = store.space.map(TAG);
        let summaries = map.summaries().await?;
        let (used_in_log, freed_in_log) = {
            let view = store.index.view();
            (view.open.used.clone(), view.open.released.spans().clone())
        };
        let mut groups = self.mapped_groups().await?;
        groups.extend(summaries.keys().copied().chain(self.claims.groups()));
        groups.extend(
            used_in_log
                .iter()
                .chain(freed_in_log.iter())
                .flat_map(Group::covering),
        );

        let (mut leaked, mut unrecorded) = (Discrepancy::default(), Discrepancy::default());
        let mut freed_twice = Discrepancy::default();
        let mut is_summed_up = true;
        for group in groups {
            let (span, mut recorded) = (group.span(), map.used_in(group).await?);
            is_summed_up &=
                Summary::of(group, &recorded) == *summaries.get(&group).unwrap_or(&Summary::UNUSED);
            used_in_log
                .overlapping(&span)
                .for_each(|run| recorded.insert(overlap(run, &span)));
            let freed = freed_in_log
                .overlapping(&span)
                .map(|run| overlap(run, &span))
                .collect();
            freed_twice.add(&freed, &recorded);
            freed.into_iter().for_each(|run| recorded.remove(run));
            let claimed = self.claims.within(group);
            leaked.add(&recorded, &claimed);
            unrecorded.add(&claimed, &recorded);
        }
        let findings = [
            leaked.describe("recorded as used, and nothing uses them"),
            unrecorded.describe("in use, and recorded as free"),
            freed_twice.describe("freed by the log, and were free already"),
            (!is_summed_up).then(|| "the summary of the free space is wrong".to_owned()),
        ];
        findings
            .into_iter()
            .flatten()
            .for_each(|what| self.note(None, Repair::Whole, what));
        Ok(())
    }

    async fn mapped_groups(&self) -> Result<BTreeSet<Group>> {
        let (store, (lost, edits)) = (self.items.store.clone(), Default::default());
        let items = Items {
            store,
            which: Which::Space,
            lost,
            edits,
        };
        let (mut groups, mut cursor) = (BTreeSet::new(), Cursor::over(vec![MAPS]..all_keys().end));
        while let Some((key, _)) = cursor.next_in(&items).await? {
            let group = group::number(&key)
                .map(Group)
                .filter(|group| group.key() == key && !group.span().is_empty());
            groups.insert(group.ok_or_else(|| Error::damaged("a key names no group"))?);
        }
        Ok(groups)
    }
}
