//! Gives inodes that have lost their names new ones, in `/lost+found`.

use bytes::Bytes;

use super::checker::{Checker, is_directory};
use crate::backend::{Entry, InodeId, Kind, NewInode, Owner, Result};
use crate::fs::items::{Place, StoredEntry};
use crate::fs::newborn::attributes_of;
use crate::fs::report::Finding;
use crate::store::{Attributes, Repair, Table};

const LOST_AND_FOUND: &str = "lost+found";

/// `name`, then `name.1`, `name.2` and so on.
fn candidates(name: &str) -> impl Iterator<Item = String> {
    std::iter::once(name.to_owned()).chain((1u64..).map(move |count| format!("{name}.{count}")))
}

pub async fn adopt_orphans(checker: &mut Checker) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    if checker.orphans.is_empty() {
        return Ok(findings);
    }
    let (home, home_name) = lost_and_found(checker).await?;
    for id in std::mem::take(&mut checker.orphans) {
        let wanted = format!("#{}", id.0);
        let mut names = candidates(&wanted);
        let name = loop {
            let name = names.next().expect("there is no end to them");
            if entry(checker, home, &name).await?.is_none() {
                break name;
            }
        };
        let inode = checker.live(id).await?.expect("an orphan is in use");
        add_name(checker, home, &name, id, inode).await?;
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
async fn lost_and_found(checker: &mut Checker) -> Result<(InodeId, String)> {
    let owner = checker
        .live(InodeId::ROOT)
        .await?
        .expect("the root has been checked");
    let owner = Owner {
        uid: owner.uid,
        gid: owner.gid,
    };
    for name in candidates(LOST_AND_FOUND) {
        let Some(entry) = entry(checker, InodeId::ROOT, &name).await? else {
            let new = NewInode::new(Kind::Directory, 0o700, owner);
            let directory = attributes_of(&new, checker.survey.now());
            let id = checker.survey.unused_id();
            add_name(checker, InodeId::ROOT, &name, id, directory).await?;
            return Ok((id, name));
        };
        // Another user may have made a directory of this name, in wait for other people's files.
        let is_fit =
            |found: Attributes| is_directory(&found) && [0, owner.uid].contains(&found.uid);
        if checker.live(entry.id).await?.is_some_and(is_fit) {
            return Ok((entry.id, name));
        }
    }
    unreachable!("there is no end to the names")
}

async fn entry(checker: &Checker, directory: InodeId, name: &str) -> Result<Option<Entry>> {
    let value = checker
        .survey
        .get(directory, Table::Names, name.as_bytes())
        .await?;
    value
        .map(|value| Entry::from_names(name.as_bytes(), &value))
        .transpose()
}

async fn add_name(
    checker: &mut Checker,
    directory: InodeId,
    name: &str,
    id: InodeId,
    mut inode: Attributes,
) -> Result<()> {
    let mut parent = checker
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
    checker.put_entry(directory, &entry);
    for (table, key, _) in entry.items() {
        checker.survey.mark_as_new(directory, table, &key);
    }
    entry.count_in(&mut parent);
    Place {
        directory,
        position,
    }
    .record_in(&mut inode);
    checker.survey.set_attributes(directory, parent).await?;
    Ok(checker.survey.set_attributes(id, inode).await?)
}
