//! A directory's entries: its two tables have to agree, and each entry with the inode that it names.

use twox_hash::XxHash3_64;

use super::checker::{Checker, is_directory};
use crate::backend::{Entry, FIRST_POSITION, InodeId, Kind, Result};
use crate::config::printable;
use crate::fs::items::{Place, StoredEntry};
use crate::store::{Attributes, Cursor, Repair, Table};

fn decode(table: Table, key: &[u8], value: &[u8]) -> Option<Entry> {
    match table {
        Table::Names => Entry::from_names(key, value).ok(),
        _ => Entry::from_listing(key, value).ok(),
    }
}

/// Each table has all that an entry is, so either restores what the other has lost.
pub async fn reconcile_tables(checker: &mut Checker, id: InodeId) -> Result<()> {
    // Sums spare a large directory one look-up, in no order, for each of its names.
    let sums = [
        sum_of(checker, id, Table::Names).await?,
        sum_of(checker, id, Table::Listing).await?,
    ];
    if sums[0].is_some() && sums[0] == sums[1] {
        return Ok(());
    }
    let dropped = restore_from(checker, id, Table::Listing).await?
        + restore_from(checker, id, Table::Names).await?;
    match dropped {
        0 => checker.note(id, Repair::Whole, "its names and its listing disagree"),
        _ => checker.note(
            id,
            Repair::WithLoss,
            "it has entries that contradict each other",
        ),
    }
    Ok(())
}

/// `None` if there were malformed items, which are gone now.
async fn sum_of(checker: &mut Checker, id: InodeId, table: Table) -> Result<Option<u64>> {
    let (mut sum, mut cursor) = (Some(0u64), Cursor::new(id, table));
    while let Some((key, value)) = cursor.next(&checker.survey).await? {
        let hash = decode(table, &key, &value)
            .map(|entry| XxHash3_64::oneshot_with_seed(entry.position, &entry.listing_value()));
        if hash.is_none() {
            checker.survey.delete(id, table, &key);
        }
        sum = sum.zip(hash).map(|(sum, hash)| sum.wrapping_add(hash));
    }
    Ok(sum)
}

/// Adds to the other table what only `table` has. Gives the number of entries that had to go.
async fn restore_from(checker: &mut Checker, id: InodeId, table: Table) -> Result<u64> {
    let (mut dropped, mut cursor) = (0, Cursor::new(id, table));
    while let Some((key, value)) = cursor.next(&checker.survey).await? {
        let entry = decode(table, &key, &value).expect("malformed entries have been removed");
        let twin = entry
            .items()
            .into_iter()
            .find(|(other, ..)| *other != table);
        let (twin_table, twin_key, twin_value) = twin.expect("an entry has two items");
        match checker.survey.get(id, twin_table, &twin_key).await? {
            None => checker.survey.put(id, twin_table, &twin_key, &twin_value),
            Some(found) if found == twin_value => {}
            Some(_) => {
                checker.survey.delete(id, table, &key);
                dropped += 1;
            }
        }
    }
    Ok(dropped)
}

pub async fn check_targets(
    checker: &mut Checker,
    id: InodeId,
    directory: &mut Attributes,
) -> Result<()> {
    let (mut entries, mut links, mut next_position) = (0, 2u32, FIRST_POSITION);
    let (mut listed, mut cursor) = (0, Cursor::new(id, Table::Listing));
    while let Some((key, value)) = cursor.next(&checker.survey).await? {
        let entry = Entry::from_listing(&key, &value)?;
        listed += 1;
        next_position = entry.position + 1;
        if let Some(kind) = check_target(checker, id, entry).await? {
            entries += 1;
            links = links.saturating_add((kind == Kind::Directory).into());
        }
    }
    let is_possible = (next_position..i64::MAX as u64 / 2).contains(&directory.next_position);
    if directory.entries > listed {
        checker.note(
            id,
            Repair::WithLoss,
            format_args!(
                "names that are lost from it: {}",
                directory.entries - listed
            ),
        );
    } else if listed == entries
        && ((directory.entries, directory.links) != (entries, links) || !is_possible)
    {
        checker.note(
            id,
            Repair::Whole,
            "its counts of entries and subdirectories are wrong",
        );
    }
    (directory.entries, directory.links) = (entries, links);
    if !is_possible {
        directory.next_position = next_position;
    }
    Ok(())
}

/// Gives the type of what the entry names, or `None` if the entry had to go.
async fn check_target(
    checker: &mut Checker,
    directory: InodeId,
    entry: Entry,
) -> Result<Option<Kind>> {
    let (id, place) = (
        entry.id,
        Place {
            directory,
            position: entry.position,
        },
    );
    let Some(mut target) = checker.live(id).await? else {
        checker.note(
            directory,
            Repair::WithLoss,
            format_args!("the file `{}` is lost", printable(&entry.name)),
        );
        checker.delete_entry(directory, &entry);
        return Ok(None);
    };
    let recorded = Place::in_record(&target);
    if is_directory(&target) {
        let has_another_name = recorded != place && checker.name_at(recorded, id).await?.is_some();
        if has_another_name || id == InodeId::ROOT || id == directory {
            let what = format!(
                "`{}` is a second name of a directory",
                printable(&entry.name)
            );
            checker.survey.note(directory, Repair::Whole, what);
            checker.delete_entry(directory, &entry);
            return Ok(None);
        } else if recorded != place {
            checker.note(id, Repair::Whole, "its record names the wrong parent");
            place.record_in(&mut target);
            checker.survey.set_attributes(id, target).await?;
        }
    } else if recorded != place
        && checker
            .survey
            .get(id, Table::Names, &place.key())
            .await?
            .is_none()
    {
        checker.note(
            id,
            Repair::Whole,
            "one of its names is missing from its list of links",
        );
        checker.survey.put(id, Table::Names, &place.key(), &[]);
    }
    let kind = Kind::from_mode(target.mode).expect("unknown types have been replaced");
    if kind != entry.kind {
        checker.note(id, Repair::Whole, "its directory entry has the wrong type");
        checker.put_entry(directory, &Entry { kind, ..entry });
    }
    Ok(Some(kind))
}
