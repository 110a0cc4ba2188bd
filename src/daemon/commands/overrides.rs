//! The commands that change a class's keys at run time. Each gives its warnings.

use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::config::{Member, Target, printable};
use crate::governor::Governor;
use crate::runtime::{Nanos, on_own_thread};

pub async fn set(
    governor: &Arc<Governor>,
    class: String,
    keys: &[(String, String)],
    span: Option<Nanos>,
) -> Result<Vec<String>> {
    ensure!(
        !keys.is_empty(),
        "name a key and its value, such as limit=10MB/s"
    );
    let class = target(governor, class).await?;
    // Any word could be the name of a cgroup, so a slip would pass unseen.
    let is_doubtful = matches!(class.member, Some(Member::Cgroup(_)))
        && !governor
            .class_names()
            .values()
            .any(|name| *name == class.name);
    let mut warnings = governor.set(&class, keys, span)?;
    let name = printable(&class.name);
    let settings: Vec<_> = keys
        .iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    log::info!("set {} for class `{name}`", printable(settings.join(" ")));
    warnings.extend(
        is_doubtful.then(|| format!("nobody has been in class `{name}` lately; check its name")),
    );
    Ok(warnings)
}

pub async fn unset(
    governor: &Arc<Governor>,
    class: String,
    keys: &[String],
) -> Result<Vec<String>> {
    let class = target(governor, class).await?;
    let warnings = governor.unset(&class, keys)?;
    log::info!("unset keys of class `{}`", printable(&class.name));
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(warnings)
}

/// The name of an automatic child may have to be looked up at a directory server.
pub async fn target(governor: &Governor, name: String) -> Result<Target> {
    let config = governor.config();
    on_own_thread(move || config.target(&name))
        .await?
        .map_err(anyhow::Error::msg)
}
