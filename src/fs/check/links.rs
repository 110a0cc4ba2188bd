//! From each inode up to its names. By now every entry is among the places that its inode knows of.

use std::collections::BTreeSet;

use super::checker::Checker;
use crate::backend::{InodeId, Result};
use crate::fs::items::{Place, StoredEntry};
use crate::store::{Attributes, Cursor, Repair, Table};

pub async fn check_links(checker: &mut Checker, id: InodeId, inode: &mut Attributes) -> Result<()> {
    let stored = *inode;
    let is_named = checker
        .name_at(Place::in_record(inode), id)
        .await?
        .is_some();
    let (mut links, mut has_stale_links) = (u32::from(is_named), false);
    let mut cursor = Cursor::new(id, Table::Names);
    while let Some((key, _)) = cursor.next(&checker.survey).await? {
        let place = Place::from_key(&key).unwrap_or_default();
        if place == Place::in_record(inode) || checker.name_at(place, id).await?.is_none() {
            checker.survey.delete(id, Table::Names, &key);
            has_stale_links = true;
            continue;
        }
        if links == 0 {
            place.record_in(inode);
            checker.survey.delete(id, Table::Names, &key);
        }
        links = links.saturating_add(1);
    }
    // An orphan gets a name in the end.
    inode.links = links.max(1);
    if links == 0 {
        checker.orphans.insert(id);
    } else if links != stored.links {
        checker.note(
            id,
            Repair::Whole,
            format_args!(
                "its count of links is {}, and should be {links}",
                stored.links
            ),
        );
    } else if has_stale_links || *inode != stored {
        checker.note(
            id,
            Repair::Whole,
            "its list of links has a name that does not exist",
        );
    }
    Ok(())
}

pub async fn check_parent(
    checker: &mut Checker,
    id: InodeId,
    directory: &mut Attributes,
) -> Result<()> {
    if id == InodeId::ROOT {
        if directory.parent != id {
            checker.note(id, Repair::Whole, "its record names the wrong parent");
            directory.parent = id;
        }
    } else if checker
        .name_at(Place::in_record(directory), id)
        .await?
        .is_none()
    {
        checker.orphans.insert(id);
    }
    Ok(())
}

/// Breaks a loop of directories above `start`. Those with lower ids are known to be in none.
pub async fn check_connection(checker: &mut Checker, start: InodeId) -> Result<()> {
    let (mut id, mut seen) = (start, BTreeSet::new());
    while id >= start && id != InodeId::ROOT && !checker.orphans.contains(&id) {
        let place = Place::in_record(&checker.live(id).await?.expect("a name is in a directory"));
        if !seen.insert(id) {
            let entry = checker.name_at(place, id).await?.expect("it is no orphan");
            let mut parent = checker
                .live(place.directory)
                .await?
                .expect("a name is in a directory");
            entry.count_out(&mut parent);
            checker
                .survey
                .set_attributes(place.directory, parent)
                .await?;
            checker.delete_entry(place.directory, &entry);
            checker.note(id, Repair::Whole, "it is inside itself");
            checker.orphans.insert(id);
            break;
        }
        id = place.directory;
    }
    Ok(())
}
