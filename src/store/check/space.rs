//! Compares the free-space tree with the blocks that are really in use.

use std::collections::BTreeSet;

use rangemap::RangeSet;

use super::items::{Cursor, Items};
use super::nodes::{Which, walk};
use super::{Meter, Repair, Survey, TAG};
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Address, blocks_in, overlap};
use crate::store::layout::group::{self, Group, MAPS, Summary};
use crate::store::layout::key::all_keys;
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

/// Everything in the item tree counts as used by now. Gives the number of nodes, if all could be
/// reached.
pub(super) async fn check_space(survey: &mut Survey, meter: &mut Meter<'_>) -> Result<Option<u64>> {
    let core = survey.items.core.clone();
    let mut own_spans = Vec::new();
    let walked = walk(&core, Which::Space, meter, |pointer| {
        own_spans.extend(pointer.spans())
    })
    .await?;
    survey.problems.extend(walked.problems);
    let is_whole = walked.lost.is_empty();
    if is_whole {
        match compare_space(survey).await {
            Err(Error::DamagedMetadata(cause)) => survey.note(
                None,
                Repair::Whole,
                format!("the free-space tree is malformed: {cause}"),
            ),
            compared => compared?,
        }
    }
    // The tree does not record its own nodes.
    own_spans.retain(|span| core.is_for_data(span));
    if own_spans.iter().any(|span| survey.used.overlaps(span)) {
        survey.note(
            None,
            Repair::Whole,
            "the free-space tree has blocks that something else has too",
        );
    }
    own_spans.iter().for_each(|span| survey.used.insert(span));
    Ok(is_whole.then_some(walked.nodes))
}

async fn compare_space(survey: &mut Survey) -> Result<()> {
    let core = survey.items.core.clone();
    let map = core.space.map(TAG);
    let summaries = map.summaries().await?;
    let (used_in_log, freed_in_log) = {
        let view = core.journal.index.view();
        (view.open.used.clone(), view.open.released.spans().clone())
    };
    let mut groups = mapped_groups(survey).await?;
    groups.extend(summaries.keys().copied().chain(survey.used.groups()));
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
        let in_use = survey.used.within(group);
        leaked.add(&recorded, &in_use);
        unrecorded.add(&in_use, &recorded);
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
        .for_each(|what| survey.note(None, Repair::Whole, what));
    Ok(())
}

async fn mapped_groups(survey: &Survey) -> Result<BTreeSet<Group>> {
    let (core, (lost, edits)) = (survey.items.core.clone(), Default::default());
    let items = Items {
        core,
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
