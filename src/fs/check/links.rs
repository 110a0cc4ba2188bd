//! From each inode up to its names. By now every entry is among the places that its inode knows of.

use std::collections::BTreeSet;

use super::Checker;
use crate::fs::items::Place;
use crate::fs::{InodeId, Result};
use crate::store::{Attributes, Cursor, Repair, Table};

impl Checker {
    pub(super) async fn check_links(&mut self, id: InodeId, inode: &mut Attributes) -> Result<()> {
        let stored = *inode;
        let is_named = self.name_at(Place::in_record(inode), id).await?.is_some();
        let (mut links, mut has_stale_links) = (u32::from(is_named), false);
        let mut cursor = Cursor::new(id, Table::Names);
        while let Some((key, _)) = cursor.next(&self.survey).await? {
            let place = Place::from_key(&key).unwrap_or_default();
            if place == Place::in_record(inode) || self.name_at(place, id).await?.is_none() {
                self.survey.delete(id, Table::Names, &key);
                has_stale_links = true;
                continue;
            }
            if links == 0 {
                place.record_in(inode);
                self.survey.delete(id, Table::Names, &key);
            }
            links = links.saturating_add(1);
        }
        // An orphan gets a name in the end.
        inode.links = links.max(1);
        if links == 0 {
            self.orphans.insert(id);
        } else if links != stored.links {
            self.note(
                id,
                Repair::Whole,
                format_args!(
                    "its count of links is {}, and should be {links}",
                    stored.links
                ),
            );
        } else if has_stale_links || *inode != stored {
            self.note(
                id,
                Repair::Whole,
                "its list of links has a name that does not exist",
            );
        }
        Ok(())
    }

    pub(super) async fn check_parent(
        &mut self,
        id: InodeId,
        directory: &mut Attributes,
    ) -> Result<()> {
        if id == InodeId::ROOT {
            if directory.parent != id {
                self.note(id, Repair::Whole, "its record names the wrong parent");
                directory.parent = id;
            }
        } else if self
            .name_at(Place::in_record(directory), id)
            .await?
            .is_none()
        {
            self.orphans.insert(id);
        }
        Ok(())
    }

    /// Breaks a loop of directories above `start`. Those with lower ids are known to be in none.
    pub(super) async fn check_connection(&mut self, start: InodeId) -> Result<()> {
        let (mut id, mut seen) = (start, BTreeSet::new());
        while id >= start && id != InodeId::ROOT && !self.orphans.contains(&id) {
            let place = Place::in_record(&self.live(id).await?.expect("a name is in a directory"));
            if !seen.insert(id) {
                let entry = self.name_at(place, id).await?.expect("it is no orphan");
                let mut parent = self
                    .live(place.directory)
                    .await?
                    .expect("a name is in a directory");
                entry.count_out(&mut parent);
                self.survey.set_attributes(place.directory, parent).await?;
                self.delete_entry(place.directory, &entry);
                self.note(id, Repair::Whole, "it is inside itself");
                self.orphans.insert(id);
                break;
            }
            id = place.directory;
        }
        Ok(())
    }
}
