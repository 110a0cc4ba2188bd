//! Returns a volume that is not in use to a snapshot.
//!
//! The changes are gathered in a [`Survey`], and written as a [`repair`] writes its own: as new trees in
//! free space, and then one switch of the superblocks. So a crash leaves all of it or none.

use std::sync::Arc;

use bytes::Bytes;

use super::items::Cursor;
use super::objects::check_objects;
use super::past::check_snapshots;
use super::{Meter, Survey, Watcher, examine, repair};
use crate::config::printable;
use crate::device::Device;
use crate::runtime::Runtime;
use crate::store::layout::era::Era;
use crate::store::layout::extent::Extent;
use crate::store::layout::key::{self, EXTENTS, Key, RECORD};
use crate::store::layout::object::ObjectRecord;
use crate::store::layout::past::{self, SnapshotRecord, Stage};
use crate::store::{Error, ObjectId, Result};

/// Only with `force` does it delete later snapshots, whose names it gives. The snapshot itself stays.
pub async fn roll_back(
    runtime: &Runtime,
    devices: Vec<Arc<dyn Device>>,
    name: &[u8],
    force: bool,
    watcher: Watcher<'_>,
) -> Result<Vec<Bytes>> {
    let mut survey = Survey::open(runtime, devices).await?;
    let deleted = roll_back_open(&mut survey, name, force, watcher).await;
    survey.close().await;
    deleted
}

async fn roll_back_open(
    survey: &mut Survey,
    name: &[u8],
    force: bool,
    watcher: Watcher<'_>,
) -> Result<Vec<Bytes>> {
    survey.format().require_second()?;
    let mut snapshots = check_snapshots(survey).await?;
    let is_it = |(_, it): &(&Era, &SnapshotRecord)| it.stage == Stage::Ready && it.name == name;
    let (&number, _) = (snapshots.iter().find(is_it)).ok_or_else(|| Error::no_snapshot(name))?;
    let later = snapshots.split_off(&number.next());
    let ready = later.values().filter(|it| it.stage == Stage::Ready);
    let deleted: Vec<_> = ready.map(|it| it.name.clone()).collect();
    if let Some(next) = deleted.first().filter(|_| !force) {
        return Err(Error::Unusable(format!(
            "`{}` is a later snapshot; add --force to delete it and any after it, {} in all",
            printable(next),
            deleted.len()
        )));
    }
    examine(survey, watcher, false).await?;
    if let Some(problem) = survey.problems.first() {
        let what = &problem.what;
        return Err(Error::Unusable(format!(
            "the volume is damaged ({what}); run `qosfs fsck --repair` first"
        )));
    }
    (later.keys()).for_each(|number| survey.items.delete(&SnapshotRecord::key(*number)));
    drop_younger(survey, number).await?;
    revive(survey, number).await?;
    drop_items_without_record(survey).await?;
    // The counts and lists that follow from the items are mended as after damage. The blocks to spare
    // stay those of the volume as it was.
    let in_use = std::mem::take(&mut survey.used);
    check_objects(survey, &mut Meter::new(watcher, "counting", 0), false).await?;
    survey.used = in_use;
    repair(survey, watcher).await?;
    Ok(deleted)
}

fn present() -> Cursor {
    Cursor::over(key::record(ObjectId::ROOT)..past::all_past().start)
}

async fn drop_younger(survey: &mut Survey, snapshot: Era) -> Result<()> {
    let mut cursor = present();
    while let Some((key, mut value)) = cursor.next_in(&survey.items).await? {
        let item = past::item_of_birth(&key);
        let born = match key::split(&key).map(|(_, table, _)| table) {
            Some(RECORD) => ObjectRecord::decode(&value)?.born,
            Some(EXTENTS) => Extent::decode(&key, value)?.born,
            _ if item.is_some() => Era::decode(&mut value)?,
            _ => continue,
        };
        if born > snapshot {
            survey.items.delete(&key);
            item.inspect(|item| survey.items.delete(item));
        }
    }
    Ok(())
}

/// An object's record comes before its other items.
async fn revive(survey: &mut Survey, snapshot: Era) -> Result<()> {
    let mut cursor = Cursor::over(past::all_past());
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        let (own, lifetime) = past::split_past(&key)?;
        let (object, table, _) = key::split(&own).expect("it is a whole key");
        if lifetime.contains(snapshot) {
            if table != RECORD && survey.record(object).await?.is_none() {
                continue;
            }
            survey.items.put(&own, &value);
            if key::is_table(table) {
                (survey.items).put(&past::birth_key(&own), &lifetime.first.encode());
            }
        }
        if lifetime.last >= snapshot {
            survey.items.delete(&key);
            survey.items.delete(&past::listing_key(&own, lifetime));
        }
    }
    Ok(())
}

/// Those of objects that are younger than the snapshot have no births.
async fn drop_items_without_record(survey: &mut Survey) -> Result<()> {
    let (mut cursor, mut record) = (present(), Key::new());
    while let Some((key, _)) = cursor.next_in(&survey.items).await? {
        let (object, table, _) = key::split(&key).expect("it is a whole key");
        if table == RECORD {
            record = key.to_vec();
        } else if record != key::record(object) {
            survey.items.delete(&key);
        }
    }
    Ok(())
}
