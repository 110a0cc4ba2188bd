//! Checks what the volume keeps for its snapshots: their records, the items in the past, and the
//! listings and sums of those.

use std::collections::{BTreeMap, BTreeSet};

use bytes::{Buf, Bytes};
use twox_hash::XxHash3_64;

use super::data::{self, DataCheck};
use super::items::Cursor;
use super::{Meter, Problem, Repair, Survey};
use crate::config::printable;
use crate::store::layout::era::Era;
use crate::store::layout::extent::Extent;
use crate::store::layout::key::{self, EXTENTS, HELD, Key, RECORD, SNAPSHOTS, VOLUME};
use crate::store::layout::object::ObjectRecord;
use crate::store::layout::past::{self, Clock, Held, Lifetime, SnapshotRecord, Stage};
use crate::store::{ObjectId, Result};

pub type Snapshots = BTreeMap<Era, SnapshotRecord>;

/// What the items in the past, or else their listings and sums, add up to.
#[derive(Default, PartialEq)]
struct Sums {
    /// Of the listings' keys. Comparing two such spares a look-up for each item.
    digest: u64,
    /// Only of lifetimes with a snapshot that is ready, since the others lose their sums first.
    blocks: BTreeMap<Lifetime, u64>,
}

/// `latest` is the latest era that anything in the present was born in.
pub(super) async fn check_past(
    survey: &mut Survey,
    meter: &mut Meter<'_>,
    read_data: bool,
    latest: Era,
) -> Result<()> {
    let snapshots = check_snapshots(survey).await?;
    let (mut sums, mut data, mut dropped) = (Sums::default(), DataCheck::default(), 0);
    let mut clock = Clock {
        era: latest.max(snapshots.keys().next_back().map_or(latest, |it| it.next())),
        last_object: (snapshots.values().map(|it| it.last_object).max()).unwrap_or_default(),
        held_blocks: 0,
    };
    let mut cursor = Cursor::over(past::all_past());
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        let version = decode(survey, &key, value);
        let is_held =
            |(_, it, _): &(_, Lifetime, _)| snapshots.range(it.first..=it.last).next().is_some();
        let Some((own, lifetime, extent)) = version.filter(is_held) else {
            survey.items.delete(&key);
            dropped += 1;
            continue;
        };
        sums.list(&past::listing_key(&own, lifetime));
        clock.era = clock.era.max(lifetime.last.next());
        let Some((span, extent)) = extent.and_then(|it| Some((it.span()?, it))) else {
            continue;
        };
        let (object, ..) = key::split(&own).expect("it is a whole key");
        if survey.used.overlaps(&span) {
            let what = "a snapshot has blocks of it that something else has too";
            survey.note(object, Repair::Whole, what);
        }
        survey.used.insert(&span);
        clock.held_blocks += extent.len();
        if let Some((number, _)) = first_ready(&snapshots, lifetime) {
            *sums.blocks.entry(lifetime).or_default() += extent.len();
            if read_data {
                let id = past::seen_in(number.slot(), object);
                data.add(&survey.items.core, meter, id, extent).await?;
            }
        }
    }
    data.finish(&survey.items.core, meter).await?;
    let problems = data::problems_of(data.damage).map(|it| in_snapshot(&snapshots, it));
    survey.problems.extend(problems);
    if dropped > 0 {
        let what =
            format!("items of snapshots that are malformed, or whose snapshot is lost: {dropped}");
        survey.note(None, Repair::WithLoss, what);
    }
    if stored_sums(survey, &snapshots).await?.as_ref() != Some(&sums) {
        list_anew(survey, &snapshots, sums).await?;
    }
    check_clock(survey, clock).await
}

/// Gives the snapshots whose records can be read.
pub(super) async fn check_snapshots(survey: &mut Survey) -> Result<Snapshots> {
    let mut cursor = Cursor::over(key::table_from(VOLUME, SNAPSHOTS, &[]));
    let mut snapshots = Snapshots::new();
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        match SnapshotRecord::decode(&key, &value) {
            Ok((number, snapshot)) => drop(snapshots.insert(number, snapshot)),
            Err(_) => {
                survey.items.delete(&key);
                survey.note(
                    None,
                    Repair::WithLoss,
                    "the record of a snapshot is malformed",
                );
            }
        }
    }
    Ok(snapshots)
}

/// The item's own key, its lifetime, and its extent if it is one. `None` if it is malformed.
fn decode(survey: &Survey, key: &[u8], value: Bytes) -> Option<(Key, Lifetime, Option<Extent>)> {
    let (own, lifetime) = past::split_past(key)
        .ok()
        .filter(|(own, _)| key::is_possible(own))?;
    let extent = match key::split(&own)?.1 {
        RECORD => ObjectRecord::decode(&value).ok().map(|_| None)?,
        EXTENTS => {
            let extent = Extent::decode(&own, value).ok()?;
            survey
                .core()
                .is_for_data(&extent.span()?)
                .then_some(Some(extent))?
        }
        _ => None,
    };
    Some((own, lifetime, extent))
}

fn first_ready(snapshots: &Snapshots, lifetime: Lifetime) -> Option<(&Era, &SnapshotRecord)> {
    (snapshots.range(lifetime.first..=lifetime.last)).find(|(_, it)| it.stage == Stage::Ready)
}

/// A check knows files only by their paths in the present.
fn in_snapshot(snapshots: &Snapshots, problem: Problem) -> Problem {
    let (slot, object) = (problem.object.and_then(past::slot_and_object)).expect("it is of one");
    let is_it =
        |(number, it): &(&Era, &SnapshotRecord)| number.slot() == slot && it.stage == Stage::Ready;
    let (_, snapshot) = snapshots.iter().find(is_it).expect("it was ready");
    let what = format!(
        "in the snapshot `{}`: {}",
        printable(&snapshot.name),
        problem.what
    );
    Problem::new(object, problem.repair, what)
}

/// `None` if one of them is malformed.
async fn stored_sums(survey: &Survey, snapshots: &Snapshots) -> Result<Option<Sums>> {
    let (mut sums, mut cursor) = (
        Sums::default(),
        Cursor::over(key::table_from(VOLUME, HELD, &[])),
    );
    while let Some((key, mut value)) = cursor.next_in(&survey.items).await? {
        match (past::split_held(&key), value.try_get_u64_le()) {
            (Ok((_, Held::Listing(_))), _) => sums.list(&key),
            (Ok((lifetime, Held::Sum)), Ok(blocks))
                if first_ready(snapshots, lifetime).is_some() =>
            {
                let sum = sums.blocks.entry(lifetime).or_default();
                *sum = sum.saturating_add(blocks);
            }
            (Ok((it, Held::Sum)), Ok(_))
                if snapshots.range(it.first..=it.last).next().is_some() => {}
            _ => return Ok(None),
        }
    }
    Ok(Some(sums))
}

/// A listing without its item is the one trace of what a snapshot has lost.
async fn list_anew(survey: &mut Survey, snapshots: &Snapshots, sums: Sums) -> Result<()> {
    let mut bereft = BTreeSet::new();
    let mut cursor = Cursor::over(key::table_from(VOLUME, HELD, &[]));
    while let Some((key, _)) = cursor.next_in(&survey.items).await? {
        if let Ok((lifetime, Held::Listing(own))) = past::split_held(&key) {
            if survey
                .items
                .get(&past::past_key(own, lifetime))
                .await?
                .is_some()
            {
                continue;
            }
            let holders = snapshots.range(lifetime.first..=lifetime.last);
            bereft.extend(
                holders
                    .filter(|(_, it)| it.stage == Stage::Ready)
                    .map(|(_, it)| &it.name),
            );
        }
        survey.items.delete(&key);
    }
    let mut cursor = Cursor::over(past::all_past());
    while let Some((key, _)) = cursor.next_in(&survey.items).await? {
        let (own, lifetime) = past::split_past(&key)?;
        let listing = past::listing_key(&own, lifetime);
        if survey.items.get(&listing).await?.is_none() {
            survey.items.put(&listing, &[]);
        }
    }
    for (lifetime, blocks) in sums.blocks {
        (survey.items).put(&past::sum_key(lifetime, 0), &blocks.to_le_bytes());
    }
    for name in bereft {
        let name = printable(name);
        let what = format!("the snapshot `{name}` has lost names, attributes or data; delete it");
        survey.note(None, Repair::WithLoss, what);
    }
    survey.note(
        None,
        Repair::Whole,
        "the list of what snapshots hold is wrong",
    );
    Ok(())
}

/// `least` has the right count of blocks, and the earliest era and object that fit what is stored.
async fn check_clock(survey: &mut Survey, mut least: Clock) -> Result<()> {
    let stored = survey.items.get(&Clock::key()).await?;
    let stored = stored.map_or(Some(Clock::default()), |it| Clock::decode(&it).ok());
    if stored.is_none_or(|stored| stored.era < least.era) {
        least.last_object = ObjectId(survey.totals.last_object).max(least.last_object);
    }
    let right = Clock {
        era: least.era.max(stored.unwrap_or_default().era),
        last_object: least
            .last_object
            .max(stored.unwrap_or_default().last_object),
        ..least
    };
    if stored != Some(right) {
        survey.items.put(&Clock::key(), &right.encode());
        survey.note(
            None,
            Repair::Whole,
            "the volume's totals for snapshots are wrong",
        );
    }
    survey.era = right.era;
    Ok(())
}

impl Sums {
    fn list(&mut self, listing: &[u8]) {
        self.digest = self.digest.wrapping_add(XxHash3_64::oneshot(listing));
    }
}
