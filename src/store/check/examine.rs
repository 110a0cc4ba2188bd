//! The store's part of a check, pass by pass: superblocks, the item tree, the log, objects, free
//! space.

use super::copies::{Damaged, check_overwritten_starts, damaged_superblocks};
use super::nodes::{Which, walk};
use super::objects::check_objects;
use super::space::check_space;
use super::survey::Survey;
use super::{Repair, Watcher, checksum_meter};
use crate::store::Result;
use crate::store::journal::replay::changed_after;
use crate::store::layout::superblock::Superblock;

/// Checks all that the store knows of. Afterwards every object has a record that decodes.
pub async fn examine(survey: &mut Survey, watcher: Watcher<'_>, read_data: bool) -> Result<()> {
    let core = survey.core().clone();
    let meter = &mut checksum_meter(&core, watcher);
    let superblock = core.journal.checkpoints.lock().await;
    let damaged = damaged_superblocks(&core, &superblock).await;
    survey
        .problems
        .extend(damaged.iter().flat_map(Damaged::problems));

    let (used, mut nodes_overlap) = (&mut survey.used, false);
    let walking = walk(&core, Which::Items, meter, |pointer| {
        for span in pointer.spans().iter().filter(|span| core.is_for_data(span)) {
            nodes_overlap |= used.overlaps(span);
            used.insert(span);
        }
    });
    let walked = walking.await?;
    survey.problems.extend(walked.problems);
    survey.items.lost = walked.lost;
    if nodes_overlap {
        survey.note(
            None,
            Repair::Whole,
            "nodes of the item tree have blocks in common",
        );
    }
    if check_overwritten_starts(survey, &damaged, &superblock).await? || core.log_was_damaged {
        note_lost_log(survey, &superblock).await?;
    }
    check_objects(survey, meter, read_data).await?;
    let space_nodes = check_space(survey, meter)
        .await?
        .filter(|_| survey.items.lost.is_empty());
    if space_nodes.is_some_and(|nodes| nodes + walked.nodes != superblock.nodes) {
        survey.note(
            None,
            Repair::Whole,
            "the volume's count of tree nodes is wrong",
        );
    }
    Ok(())
}

async fn note_lost_log(survey: &mut Survey, superblock: &Superblock) -> Result<()> {
    let core = survey.core().clone();
    let head = core.journal.log.tail().seal();
    survey.note(
        None,
        Repair::WithLoss,
        "the log is damaged: the volume goes back to the moment before that record",
    );
    let mut made = 0;
    for object in changed_after(&core.env.pool, superblock, head.position).await {
        match survey.record(object).await? {
            Some(_) => survey.note(
                object,
                Repair::WithLoss,
                "its latest changes are lost with the log",
            ),
            None => made += 1,
        }
    }
    if made > 0 {
        survey.note(
            None,
            Repair::WithLoss,
            format!("new files that are lost with the log: {made} or more"),
        );
    }
    Ok(())
}
