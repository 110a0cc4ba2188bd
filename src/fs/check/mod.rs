//! The whole of `fsck`: the store's check, and then that of names, links and attributes.
//!
//! Each step mends what it finds in the [`Survey`], so it can rely on those before it.

mod contents;
mod entries;
mod links;
mod lost_found;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::items::Place;
use super::{Entry, FileSystem, InodeId, Kind, Owner, Result, root_attributes};
use crate::config::printable;
use crate::device::Device;
use crate::runtime::Runtime;
use crate::store::{Attributes, Meter, Problem, Repair, Survey, Table, Watcher};
use crate::throttle::Pass;

/// One repair is enough for any one fault. The check after it is what says so.
const MAX_REPAIRS: usize = 3;

/// A problem, with the path of the file that it concerns.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub text: String,
    pub repair: Repair,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub repaired: Vec<Finding>,
    pub remaining: Vec<Finding>,
    pub files: u64,
    /// The number of the volume's format.
    pub format: Option<u32>,
    /// Devices that were named, and are not part of the volume.
    pub left_alone: Vec<String>,
}

impl Finding {
    fn new(subject: Option<String>, problem: Problem) -> Self {
        let subject = subject.map_or(String::new(), |subject| subject + ": ");
        Self {
            text: subject + &problem.what,
            repair: problem.repair,
        }
    }
}

/// Checks the volume on `devices`, which nothing else has open. It writes only if asked to repair.
pub async fn check(
    runtime: &Runtime,
    devices: Vec<Arc<dyn Device>>,
    repair: bool,
    watcher: Watcher<'_>,
) -> Result<Report> {
    let mut report = Report::default();
    for round in 0..=MAX_REPAIRS {
        let survey = Survey::open(runtime, devices.clone()).await?;
        let store = survey.store().clone();
        let members = store.devices();
        let is_stranger = |name: &String| members.iter().all(|member| member.path != *name);
        let names = devices.iter().map(|device| device.name().to_owned());
        report.left_alone = names.filter(is_stranger).collect();
        report.format = Some(store.format.number());
        let mut checker = Checker {
            survey,
            rebuilt: BTreeSet::new(),
            orphans: BTreeSet::new(),
        };
        let outcome = async {
            let findings = checker.run(watcher, round == 0).await?;
            let writes = repair
                && round < MAX_REPAIRS
                && findings
                    .iter()
                    .any(|finding| finding.repair != Repair::Impossible);
            if writes {
                announce_losses(&findings);
                checker.survey.write(watcher).await?;
            }
            Result::Ok((findings, writes))
        };
        let (outcome, closed) = (outcome.await, store.close().await);
        let (findings, wrote) = outcome?;
        closed?;
        let (repaired, remaining): (Vec<_>, Vec<_>) = findings
            .into_iter()
            .partition(|finding| wrote && finding.repair != Repair::Impossible);
        report.repaired.extend(repaired);
        report.remaining.extend(remaining);
        report.files = checker.survey.objects();
        if !wrote {
            break;
        }
    }
    Ok(report)
}

/// A repair that is cut short after its switch gives no report, and leaves the next one nothing to find.
fn announce_losses(findings: &[Finding]) {
    let mut losses = (findings.iter()).filter(|finding| finding.repair == Repair::WithLoss);
    if let Some(first) = losses.next() {
        let count = 1 + losses.count();
        log::error!("repairing with loss (1 of {count}): {}", first.text);
    }
}

impl FileSystem {
    /// Verifies every checksum while the volume is in use, and heals metadata from its other copy.
    pub async fn scrub(&self, watcher: Watcher<'_>) -> Result<Report> {
        let scrubbed = self.store.scrub(watcher).await?;
        let pass = Pass::of(crate::config::ClassId::MAINTENANCE);
        let mut report = Report {
            files: self.store.usage().objects,
            ..Report::default()
        };
        for (problems, findings) in [
            (scrubbed.healed, &mut report.repaired),
            (scrubbed.remaining, &mut report.remaining),
        ] {
            for problem in problems {
                let subject = match problem.object {
                    None => None,
                    Some(id) => Some(match self.inode(&pass, id).await {
                        Ok(inode) => self.describe(&pass, &inode).await,
                        Err(_) => format!("inode {}", id.0),
                    }),
                };
                let finding = Finding::new(subject, problem);
                log::warn!("scrub: {}", finding.text);
                findings.push(finding);
            }
        }
        Ok(report)
    }
}

struct Checker {
    survey: Survey,
    /// Inodes whose record was lost. What follows from that is not reported again.
    rebuilt: BTreeSet<InodeId>,
    /// Inodes that are in use and have no name.
    orphans: BTreeSet<InodeId>,
}

#[derive(Clone, Copy)]
enum Step {
    Contents,
    Targets,
    Links,
    Connection,
}

const STEPS: [Step; 4] = [Step::Contents, Step::Targets, Step::Links, Step::Connection];

impl Checker {
    async fn run(&mut self, watcher: Watcher<'_>, read_data: bool) -> Result<Vec<Finding>> {
        self.survey.check(watcher, read_data).await?;
        self.check_root().await?;
        let mut meter = Meter::new(watcher, "names", self.survey.objects() * STEPS.len() as u64);
        for step in STEPS {
            let mut last = InodeId::default();
            while let Some((id, stored)) = self.survey.object_after(last).await? {
                let mut inode = stored;
                self.take_step(step, id, &mut inode).await?;
                if inode != stored {
                    self.survey.set_attributes(id, inode).await?;
                }
                meter.advance(1)?;
                last = id;
            }
        }
        // Paths come first, so that they are those by which the user knows the files.
        let mut findings = Vec::new();
        for problem in std::mem::take(&mut self.survey.problems) {
            let subject = match problem.object {
                Some(id) => Some(self.describe(id).await?),
                None => None,
            };
            findings.push(Finding::new(subject, problem));
        }
        findings.extend(self.adopt_orphans().await?);
        Ok(findings)
    }

    async fn take_step(&mut self, step: Step, id: InodeId, inode: &mut Attributes) -> Result<()> {
        match (step, is_directory(inode)) {
            (Step::Contents, _) => self.check_contents(id, inode).await,
            _ if inode.links == 0 => Ok(()),
            (Step::Targets, true) => self.check_targets(id, inode).await,
            (Step::Links, false) => self.check_links(id, inode).await,
            (Step::Links, true) => self.check_parent(id, inode).await,
            (Step::Connection, true) => self.check_connection(id).await,
            (Step::Targets | Step::Connection, false) => Ok(()),
        }
    }

    async fn check_root(&mut self) -> Result<()> {
        let stored = self.survey.attributes(InodeId::ROOT).await?;
        if !stored.is_some_and(|root| is_directory(&root) && root.links > 0) {
            self.note(
                InodeId::ROOT,
                Repair::WithLoss,
                "the root directory's owner and permissions are lost",
            );
            self.rebuilt.insert(InodeId::ROOT);
            let root = root_attributes(Owner::current(), self.survey.store().now());
            self.survey.set_attributes(InodeId::ROOT, root).await?;
        }
        Ok(())
    }

    fn note(&mut self, id: InodeId, repair: Repair, what: impl fmt::Display) {
        if repair != Repair::Whole || !self.rebuilt.contains(&id) {
            self.survey.note(id, repair, what.to_string());
        }
    }

    async fn live(&self, id: InodeId) -> Result<Option<Attributes>> {
        Ok(self
            .survey
            .attributes(id)
            .await?
            .filter(|inode| inode.links > 0))
    }

    /// The entry at `place`, if that is a name of the inode `id`.
    async fn name_at(&self, place: Place, id: InodeId) -> Result<Option<Entry>> {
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
    async fn describe(&self, mut id: InodeId) -> Result<String> {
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

    fn put_entry(&mut self, directory: InodeId, entry: &Entry) {
        for (table, key, value) in entry.items() {
            self.survey.put(directory, table, &key, &value);
        }
    }

    fn delete_entry(&mut self, directory: InodeId, entry: &Entry) {
        for (table, key, _) in entry.items() {
            self.survey.delete(directory, table, &key);
        }
    }
}

fn is_directory(inode: &Attributes) -> bool {
    Kind::from_mode(inode.mode) == Some(Kind::Directory)
}
