//! What the steps of a check share: the survey that they read and mend, and what they have noted.

use std::collections::BTreeSet;
use std::fmt;

use crate::backend::{Entry, InodeId, Kind, Result};
use crate::config::printable;
use crate::fs::items::{Place, StoredEntry};
use crate::store::{Attributes, Repair, Survey, Table};

pub struct Checker {
    pub survey: Survey,
    /// Inodes whose record was lost. What follows from that is not reported again.
    pub rebuilt: BTreeSet<InodeId>,
    /// Inodes that are in use and have no name.
    pub orphans: BTreeSet<InodeId>,
}

impl Checker {
    pub fn new(survey: Survey) -> Self {
        let (rebuilt, orphans) = Default::default();
        Self {
            survey,
            rebuilt,
            orphans,
        }
    }

    pub fn note(&mut self, id: InodeId, repair: Repair, what: impl fmt::Display) {
        if repair != Repair::Whole || !self.rebuilt.contains(&id) {
            self.survey.note(id, repair, what.to_string());
        }
    }

    pub async fn live(&self, id: InodeId) -> Result<Option<Attributes>> {
        Ok(self
            .survey
            .attributes(id)
            .await?
            .filter(|inode| inode.links > 0))
    }

    /// The entry at `place`, if that is a name of the inode `id`.
    pub async fn name_at(&self, place: Place, id: InodeId) -> Result<Option<Entry>> {
        let key = place.position.to_be_bytes();
        let value = self
            .survey
            .get(place.directory, Table::Listing, &key)
            .await?;
        let entry = value.and_then(|value| Entry::from_listing(&key, &value).ok());
        let is_in_use = self
            .live(place.directory)
            .await?
            .is_some_and(|directory| is_directory(&directory));
        Ok(entry.filter(|entry| entry.id == id && is_in_use))
    }

    /// The path, which starts at an inode's number if it does not reach the root. No loop is left.
    pub async fn describe(&self, mut id: InodeId) -> Result<String> {
        let mut path = String::new();
        while id != InodeId::ROOT {
            let place = self
                .live(id)
                .await?
                .as_ref()
                .map(Place::in_record)
                .unwrap_or_default();
            let Some(entry) = self.name_at(place, id).await? else {
                return Ok(format!("inode {}{path}", id.0));
            };
            path = format!("/{}{path}", printable(entry.name));
            id = place.directory;
        }
        Ok(if path.is_empty() {
            "/".to_owned()
        } else {
            path
        })
    }

    pub fn put_entry(&mut self, directory: InodeId, entry: &Entry) {
        for (table, key, value) in entry.items() {
            self.survey.put(directory, table, &key, &value);
        }
    }

    pub fn delete_entry(&mut self, directory: InodeId, entry: &Entry) {
        for (table, key, _) in entry.items() {
            self.survey.delete(directory, table, &key);
        }
    }
}

pub fn is_directory(inode: &Attributes) -> bool {
    Kind::from_mode(inode.mode) == Some(Kind::Directory)
}
