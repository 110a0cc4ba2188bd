//! Checks each object's record against its extents, and the volume's own items against the records.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::data::{self, DataCheck};
use super::items::Cursor;
use super::past::check_past;
use super::survey::{Survey, implied_keys};
use super::usage::check_usage;
use super::{Meter, Repair};
use crate::store::accounts::Usage;
use crate::store::layout::BLOCK;
use crate::store::layout::era::Era;
use crate::store::layout::extent::Extent;
use crate::store::layout::key::{
    self, CHORES, EXTENTS, FAST_OBJECTS, FAST_USE, HELD, Key, RECORD, SETTINGS, SNAPSHOTS, USAGE,
    VOLUME,
};
use crate::store::layout::object::{ClassKey, ObjectRecord};
use crate::store::layout::past::{all_past, item_of_birth};
use crate::store::layout::superblock::{MAX_COUNTER, Totals};
use crate::store::{Attributes, MAX_OBJECT_BYTES, ObjectId, Result};

/// What one object's items add up to.
#[derive(Default)]
struct ObjectSums {
    id: ObjectId,
    record: Option<ObjectRecord>,
    blocks: u64,
    fast_blocks: u64,
    promised_blocks: u64,
    /// The block after the last extent, and after the last one with data.
    end: u64,
    data_end: u64,
    shares_blocks: bool,
    latest_era: Era,
}

/// What all the objects add up to.
#[derive(Default)]
struct Sums {
    totals: Totals,
    fast_blocks: BTreeMap<ClassKey, u64>,
    usage: BTreeMap<ClassKey, Usage>,
    latest_era: Era,
}

pub(super) async fn check_objects(
    survey: &mut Survey,
    meter: &mut Meter<'_>,
    read_data: bool,
) -> Result<()> {
    let (mut sums, mut data) = (Sums::default(), DataCheck::default());
    let mut object: Option<ObjectSums> = None;
    let mut cursor = Cursor::over(Key::new()..all_past().start);
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        let birth = item_of_birth(&key).filter(|item| key::is_possible(item));
        if let Some(born) = birth.and_then(|_| Era::decode(&mut &value[..]).ok()) {
            sums.latest_era = sums.latest_era.max(born);
            continue;
        }
        let (id, table) = match key::split(&key) {
            Some((VOLUME, CHORES | SETTINGS | FAST_USE | FAST_OBJECTS, _)) => continue,
            Some((VOLUME, SNAPSHOTS | USAGE | HELD, _)) => continue,
            Some((id, table, _)) if key::is_possible(&key) => (id, table),
            _ => {
                survey.items.delete(&key);
                survey.note(
                    None,
                    Repair::Whole,
                    format!("the item `{}` is of no known kind", key.escape_ascii()),
                );
                continue;
            }
        };
        if let Some(finished) = object.take_if(|object| object.id != id) {
            finish_object(survey, finished, &mut sums).await?;
        }
        let object = object.get_or_insert_with(|| ObjectSums {
            id,
            ..ObjectSums::default()
        });
        if table == RECORD {
            object.record = ObjectRecord::decode(&value).ok();
        } else if table == EXTENTS
            && let Some(extent) = count_extent(survey, object, &key, value)
            && read_data
            && !object.is_giving_up(&extent)
        {
            data.add(&survey.items.core, meter, id, extent).await?;
        }
    }
    if let Some(last) = object {
        finish_object(survey, last, &mut sums).await?;
    }
    data.finish(&survey.items.core, meter).await?;
    survey.problems.extend(data::problems_of(data.damage));
    check_implied_items(survey).await?;
    check_fast_use(survey, sums.fast_blocks).await?;
    check_usage(survey, sums.usage).await?;
    check_totals(survey, sums.totals);
    check_past(survey, meter, read_data, sums.latest_era).await
}

/// Gives what can be kept of the extent.
fn count_extent(
    survey: &mut Survey,
    object: &mut ObjectSums,
    key: &[u8],
    value: Bytes,
) -> Option<Extent> {
    let core = &survey.items.core;
    let fast_devices = core.env.pool.preferences().fast_devices;
    let stored = Extent::decode(key, value).ok();
    let stored = stored.filter(|extent| extent.span().is_none_or(|span| core.is_for_data(&span)));
    let Some(extent) = stored
        .as_ref()
        .and_then(|extent| extent.clipped(&(object.end..u64::MAX)))
    else {
        survey.items.delete(key);
        survey.note(
            object.id,
            Repair::WithLoss,
            "an extent is malformed or lies outside the volume",
        );
        return None;
    };
    if stored.as_ref() != Some(&extent) {
        survey.items.put(key, &extent.encode());
        survey.note(
            object.id,
            Repair::WithLoss,
            format!("two extents overlap before offset {}", object.end * BLOCK),
        );
    }
    object.end = extent.blocks.end;
    object.latest_era = object.latest_era.max(extent.born);
    object.blocks += extent.len();
    object.fast_blocks += if extent.is_on(fast_devices) {
        extent.len()
    } else {
        0
    };
    match extent.span() {
        Some(span) => {
            object.data_end = extent.blocks.end;
            object.shares_blocks |= survey.used.overlaps(&span);
            survey.used.insert(&span);
        }
        None => object.promised_blocks += extent.len(),
    }
    Some(extent)
}

async fn finish_object(survey: &mut Survey, object: ObjectSums, sums: &mut Sums) -> Result<()> {
    let id = object.id;
    let record = object.true_record();
    match object.record {
        None => survey.note(
            id,
            Repair::WithLoss,
            "its record is lost: owner, permissions, times and exact size",
        ),
        // A delete that is under way does not keep the record up to date.
        Some(stored) if stored.attributes.links == 0 => {}
        Some(stored) if stored.blocks > record.blocks => {
            let bytes = (stored.blocks - record.blocks).saturating_mul(BLOCK);
            survey.note(
                id,
                Repair::WithLoss,
                format!("the extents of {bytes} bytes are lost; a repair leaves holes there"),
            );
        }
        Some(stored) if stored.size != record.size => {
            survey.note(id, Repair::Whole, "it has data past its size")
        }
        Some(stored) if stored != record => {
            survey.note(id, Repair::Whole, "its count of blocks is wrong")
        }
        Some(_) => {}
    }
    if object.shares_blocks {
        survey.note(
            id,
            Repair::Whole,
            "it has blocks that something else has too",
        );
    }
    if object.record != Some(record) {
        survey.items.put(&key::record(id), &record.encode());
    }
    for key in implied_keys(id, &record) {
        if survey.items.get(&key).await?.is_none() {
            survey.items.put(&key, &[]);
            survey.note(
                id,
                Repair::Whole,
                "it is missing from the volume's list of deletes or of fast data",
            );
        }
    }
    sums.latest_era = sums.latest_era.max(object.latest_era).max(record.born);
    let usage = sums.usage.entry(record.owner).or_default();
    *usage = *usage + Usage::of_object(&record);
    let (totals, fast_blocks) = (
        &mut sums.totals,
        sums.fast_blocks.entry(record.fast.class).or_default(),
    );
    *fast_blocks = fast_blocks.saturating_add(record.fast.blocks);
    totals.last_object = id.0;
    totals.objects += 1;
    totals.promised_blocks = totals
        .promised_blocks
        .saturating_add(object.promised_blocks)
        .min(MAX_COUNTER - 1);
    Ok(())
}

async fn check_implied_items(survey: &mut Survey) -> Result<()> {
    for table in [CHORES, FAST_OBJECTS] {
        let mut cursor = Cursor::over(key::table_from(VOLUME, table, &[]));
        while let Some((key, _)) = cursor.next_in(&survey.items).await? {
            // Both kinds of key end in the object.
            let id = key::object_of_fast(&key).unwrap_or(VOLUME);
            let record = survey.record(id).await?;
            if !record.is_some_and(|record| implied_keys(id, &record).any(|implied| implied == key))
            {
                survey.items.delete(&key);
                survey.note(
                    id,
                    Repair::Whole,
                    "it is wrongly in the volume's list of deletes or of fast data",
                );
            }
        }
    }
    Ok(())
}

async fn check_fast_use(survey: &mut Survey, sums: BTreeMap<ClassKey, u64>) -> Result<()> {
    let item =
        |(class, blocks): (ClassKey, u64)| (key::fast_use(class), blocks.to_le_bytes().to_vec());
    let expected: Vec<_> = sums
        .into_iter()
        .filter(|(_, blocks)| *blocks > 0)
        .map(item)
        .collect();
    let (mut stored, mut cursor) = (
        Vec::new(),
        Cursor::over(key::table_from(VOLUME, FAST_USE, &[])),
    );
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        stored.push((key.to_vec(), value.to_vec()));
    }
    if stored != expected {
        stored.iter().for_each(|(key, _)| survey.items.delete(key));
        expected
            .iter()
            .for_each(|(key, value)| survey.items.put(key, value));
        survey.note(
            None,
            Repair::Whole,
            "the classes' use of the fast tier is miscounted",
        );
    }
    Ok(())
}

fn check_totals(survey: &mut Survey, counted: Totals) {
    let stored = survey.totals;
    // Ids are never given out again, not even those of objects that are gone.
    survey.totals = Totals {
        last_object: counted.last_object.max(stored.last_object),
        ..counted
    };
    if survey.totals != stored && survey.items.lost.is_empty() {
        survey.note(
            None,
            Repair::Whole,
            "the volume's totals of files and of preallocated space are wrong",
        );
    }
}

impl ObjectSums {
    /// Whether a delete or a truncation has yet to free the extent, which nobody can read any more.
    fn is_giving_up(&self, extent: &Extent) -> bool {
        self.record.is_some_and(|record| {
            record.attributes.links == 0
                || record.trimming && extent.blocks.start >= record.size.div_ceil(BLOCK)
        })
    }

    /// One that stands in for a lost record has the mode 0, for the file system to fill in.
    fn true_record(&self) -> ObjectRecord {
        let attributes = Attributes {
            links: 1,
            ..Attributes::default()
        };
        let mut record = self.record.unwrap_or(ObjectRecord {
            attributes,
            ..ObjectRecord::default()
        });
        record.blocks = self.blocks;
        if record.attributes.links > 0 {
            record.fast.blocks = self.fast_blocks;
        }
        if !record.trimming && self.data_end > record.size.div_ceil(BLOCK) {
            record.size = MAX_OBJECT_BYTES.min(self.data_end * BLOCK);
        }
        record
    }
}
