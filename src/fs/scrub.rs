//! The store's scrub, with the paths of the files that it finds damaged.

use super::directory;
use super::inodes::Inodes;
use super::report::{Finding, Report};
use crate::backend::Result;
use crate::config::ClassId;
use crate::store::Watcher;
use crate::throttle::Pass;

/// Verifies every checksum while the volume is in use, and heals metadata from its other copy.
pub async fn scrub(inodes: &Inodes, watcher: Watcher<'_>) -> Result<Report> {
    let scrubbed = inodes.store.scrub(watcher).await?;
    let pass = Pass::of(ClassId::MAINTENANCE);
    let mut report = Report {
        files: inodes.store.usage().objects,
        ..Report::default()
    };
    for (problems, findings) in [
        (scrubbed.healed, &mut report.repaired),
        (scrubbed.remaining, &mut report.remaining),
    ] {
        for problem in problems {
            let subject = match problem.object {
                None => None,
                Some(id) => Some(match inodes.load(&pass, id).await {
                    Ok(inode) => directory::describe(inodes, &pass, &inode).await,
                    Err(_) => id.describe(None),
                }),
            };
            let finding = Finding::new(subject, problem);
            log::warn!("scrub: {}", finding.text);
            findings.push(finding);
        }
    }
    Ok(report)
}
