//! Gives inodes that have lost their names new ones, in `/lost+found`.

use bytes::Bytes;

use super::{Checker, Finding, is_directory};
use crate::fs::items::Place;
use crate::fs::{Entry, InodeId, Kind, NewInode, Owner, Result};
use crate::store::{Attributes, Repair, Table};

const LOST_AND_FOUND: &str = "lost+found";

/// `name`, then `name.1`, `name.2` and so on.
fn candidates(name: &str) -> impl Iterator<Item = String> {
    std::iter::once(name.to_owned()).chain((1u64..).map(move |count| format!("{name}.{count}")))
}

impl Checker {
    pub(super) async fn adopt_orphans(&mut self) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        if self.orphans.is_empty() {
            return Ok(findings);
        }
        let (home, home_name) = self.lost_and_found().await?;
        for id in std::mem::take(&mut self.orphans) {
            let wanted = format!("#{}", id.0);
            let mut names = candidates(&wanted);
            let name = loop {
                let name = names.next().expect("there is no end to them");
                if self.entry(home, &name).await?.is_none() {
                    break name;
                }
            };
            let inode = self.live(id).await?.expect("an orphan is in use");
            self.add_name(home, &name, id, inode).await?;
            let text = format!(
                "inode {}: its name is lost; a repair calls it /{home_name}/{name}",
                id.0
            );
            findings.push(Finding {
                text,
                repair: Repair::WithLoss,
            });
        }
        Ok(findings)
    }

    /// Only its owner can look into a new one: the directories that guarded its files are gone.
    async fn lost_and_found(&mut self) -> Result<(InodeId, String)> {
        let owner = self
            .live(InodeId::ROOT)
            .await?
            .expect("the root has been checked");
        let owner = Owner {
            uid: owner.uid,
            gid: owner.gid,
        };
        for name in candidates(LOST_AND_FOUND) {
            let Some(entry) = self.entry(InodeId::ROOT, &name).await? else {
                let directory = NewInode::new(Kind::Directory, 0o700, owner)
                    .attributes(self.survey.store().now());
                let id = self.survey.unused_id();
                self.add_name(InodeId::ROOT, &name, id, directory).await?;
                return Ok((id, name));
            };
            // Another user may have made a directory of this name, in wait for other people's files.
            let is_fit =
                |found: Attributes| is_directory(&found) && [0, owner.uid].contains(&found.uid);
            if self.live(entry.id).await?.is_some_and(is_fit) {
                return Ok((entry.id, name));
            }
        }
        unreachable!("there is no end to the names")
    }

    async fn entry(&self, directory: InodeId, name: &str) -> Result<Option<Entry>> {
        let value = self
            .survey
            .get(directory, Table::Names, name.as_bytes())
            .await?;
        value
            .map(|value| Entry::from_names(name.as_bytes(), &value))
            .transpose()
    }

    async fn add_name(
        &mut self,
        directory: InodeId,
        name: &str,
        id: InodeId,
        mut inode: Attributes,
    ) -> Result<()> {
        let mut parent = self
            .live(directory)
            .await?
            .expect("the directory is in use");
        let kind = Kind::from_mode(inode.mode).expect("unknown types have been replaced");
        let (position, name) = (
            parent.next_position,
            Bytes::copy_from_slice(name.as_bytes()),
        );
        let entry = Entry {
            position,
            id,
            kind,
            name,
        };
        self.put_entry(directory, &entry);
        entry.count_in(&mut parent);
        Place {
            directory,
            position,
        }
        .record_in(&mut inode);
        self.survey.set_attributes(directory, parent).await?;
        Ok(self.survey.set_attributes(id, inode).await?)
    }
}
