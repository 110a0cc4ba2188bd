//! The whole of `fsck`: the store's check, and then that of names, links and attributes.
//!
//! Each step mends what it finds in the [`Survey`], so it can rely on those before it.

mod checker;
mod contents;
mod entries;
mod links;
mod lost_found;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::checker::{Checker, is_directory};
use super::newborn::root_attributes;
use super::report::{Finding, Report};
use crate::backend::{InodeId, Owner, Result};
use crate::device::Device;
use crate::runtime::Runtime;
use crate::store::{self, Attributes, Meter, Repair, Survey, Watcher};

/// One repair is enough for any one fault. The check after it is what says so.
const MAX_REPAIRS: usize = 3;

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
        let members = survey.device_names();
        let is_stranger = |name: &String| !members.contains(name);
        let names = devices.iter().map(|device| device.name().to_owned());
        report.left_alone = names.filter(is_stranger).collect();
        report.format = Some(survey.format().number());
        let mut checker = Checker::new(survey);
        let outcome = async {
            let findings = run(&mut checker, watcher, round == 0).await?;
            let writes = repair
                && round < MAX_REPAIRS
                && findings
                    .iter()
                    .any(|finding| finding.repair != Repair::Impossible);
            if writes {
                announce_losses(&findings);
                store::repair(&checker.survey, watcher).await?;
            }
            Result::Ok((findings, writes))
        };
        let outcome = outcome.await;
        checker.survey.close().await;
        let (findings, wrote) = outcome?;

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

#[derive(Clone, Copy)]
enum Step {
    Contents,
    Targets,
    Links,
    Connection,
}

const STEPS: [Step; 4] = [Step::Contents, Step::Targets, Step::Links, Step::Connection];

async fn run(checker: &mut Checker, watcher: Watcher<'_>, read_data: bool) -> Result<Vec<Finding>> {
    store::examine(&mut checker.survey, watcher, read_data).await?;
    check_root(checker).await?;
    let mut meter = Meter::new(
        watcher,
        "names",
        checker.survey.objects() * STEPS.len() as u64,
    );
    for step in STEPS {
        let mut last = InodeId::default();
        while let Some((id, stored)) = checker.survey.object_after(last).await? {
            let mut inode = stored;
            take_step(checker, step, id, &mut inode).await?;
            if inode != stored {
                checker.survey.set_attributes(id, inode).await?;
            }
            meter.advance(1)?;
            last = id;
        }
    }
    // Paths come first, so that they are those by which the user knows the files.
    let mut findings = Vec::new();
    for problem in std::mem::take(&mut checker.survey.problems) {
        let subject = match problem.object {
            Some(id) => Some(checker.describe(id).await?),
            None => None,
        };
        findings.push(Finding::new(subject, problem));
    }
    findings.extend(lost_found::adopt_orphans(checker).await?);
    Ok(findings)
}

async fn take_step(
    checker: &mut Checker,
    step: Step,
    id: InodeId,
    inode: &mut Attributes,
) -> Result<()> {
    match (step, is_directory(inode)) {
        (Step::Contents, _) => contents::check_contents(checker, id, inode).await,
        _ if inode.links == 0 => Ok(()),
        (Step::Targets, true) => entries::check_targets(checker, id, inode).await,
        (Step::Links, false) => links::check_links(checker, id, inode).await,
        (Step::Links, true) => links::check_parent(checker, id, inode).await,
        (Step::Connection, true) => links::check_connection(checker, id).await,
        (Step::Targets | Step::Connection, false) => Ok(()),
    }
}

async fn check_root(checker: &mut Checker) -> Result<()> {
    let stored = checker.survey.attributes(InodeId::ROOT).await?;
    if !stored.is_some_and(|root| is_directory(&root) && root.links > 0) {
        checker.note(
            InodeId::ROOT,
            Repair::WithLoss,
            "the root directory's owner and permissions are lost",
        );
        checker.rebuilt.insert(InodeId::ROOT);
        let root = root_attributes(Owner::current(), checker.survey.now());
        checker.survey.set_attributes(InodeId::ROOT, root).await?;
    }
    Ok(())
}
