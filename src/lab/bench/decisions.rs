//! What the scheduler itself costs, with no device and no mount.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use serde_json::json;

use super::process::check_interrupt;
use super::settings::{Setting, to_toml};
use super::timed;
use crate::config::{ClassId, Config, Member};
use crate::device::BLOCK_BYTES;
use crate::governor::Governor;
use crate::lab::report::{LabReport, number};
use crate::qos::{Action, Next, Request, RequestId, Scheduler, Scheduling, Tag, Urgency};
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, Runtime};
use crate::stats::Columns;

const CLASS_COUNTS: [u32; 4] = [1, 10, 100, 1000];
const SEEN_CHILDREN: u32 = 10_000;
const BUSY_CHILDREN: usize = 200;
/// In virtual time. It lets the earlier children be dropped before the slots run out.
const TIME_BETWEEN_USERS: Nanos = 100 * MILLISECOND;
const QUEUED_PER_CLASS: u32 = 8;
const DECISIONS: u32 = 2_000_000;
/// In virtual time.
const SERVICE_TIME: Nanos = 100 * MICROSECOND;

pub fn run(settings: &[Setting]) -> Result<LabReport> {
    let mut table = Columns::new(&[">busy classes", ">ns a request"]);
    let mut rows = Vec::new();
    for classes in CLASS_COUNTS {
        let weight = |class: u32| {
            Setting::new(
                &format!("class.c{class}.weight"),
                &(50 + class % 100).to_string(),
            )
        };
        let weights: Vec<_> = (0..classes).map(weight).collect();
        let config = Config::parse(to_toml(weights.iter().chain(settings)))?;
        let ids = (0..classes).filter_map(|class| config.class_named(&format!("c{class}")));
        let nanos = nanos_per_request(&config, &ids.collect::<Vec<_>>())?;
        table.row([classes.to_string(), number(nanos)]);
        rows.push(json!({"classes": classes, "nanos_per_request": nanos}));
    }
    let (config, children) = busy_children(settings)?;
    let nanos = nanos_per_request(&config, &children)?;
    table.row([
        format!("{BUSY_CHILDREN} of {SEEN_CHILDREN} children"),
        number(nanos),
    ]);
    rows.push(json!({"classes": BUSY_CHILDREN, "children_seen": SEEN_CHILDREN, "nanos_per_request": nanos}));
    Ok(LabReport {
        text: format!("decisions: to submit, choose and complete one request\n{table}"),
        json: rows.into(),
        panels: Vec::new(),
    })
}

/// The classes in force after many users have come and gone, and the children of the last of them.
fn busy_children(settings: &[Setting]) -> Result<(Arc<Config>, Vec<ClassId>)> {
    let each = Setting::new("class.people.each.by", "user");
    let config = Config::parse(to_toml([&each].into_iter().chain(settings)))?;
    let runtime = Runtime::simulated(0);
    let governor = Governor::new(&runtime, Arc::new(config));
    governor.start(None)?;
    let parent = governor
        .config()
        .find_class("people")
        .map_err(anyhow::Error::msg)?;
    let mut children: Vec<_> = (0..SEEN_CHILDREN)
        .map(|uid| {
            runtime.block_on(runtime.sleep(TIME_BETWEEN_USERS));
            governor.child_for(parent, &Member::User(uid), None)
        })
        .collect();
    runtime.shut_down();
    ensure!(!children.contains(&parent), "some users got no child");
    Ok((
        governor.config(),
        children.split_off(children.len() - BUSY_CHILDREN),
    ))
}

fn nanos_per_request(config: &Config, classes: &[ClassId]) -> Result<f64> {
    let mut scheduler = Scheduler::new(config, &Scheduling::default());
    let (mut rng, mut submitted) = (fastrand::Rng::with_seed(0), 0);
    let mut request = |class| {
        submitted += 1;
        Request {
            id: RequestId(submitted),
            tag: Tag::new(class, Urgency::Awaited),
            action: Action::Read,
            offset: rng.u64(..1 << 28) * BLOCK_BYTES as u64,
            len: BLOCK_BYTES as u64,
        }
    };
    for _ in 0..QUEUED_PER_CLASS {
        classes
            .iter()
            .for_each(|&class| scheduler.submit(0, request(class)));
    }
    let (mut now, mut decided) = (0, 0);
    let seconds = timed(|| {
        while decided < DECISIONS {
            check_interrupt()?;
            match scheduler.next(now) {
                Next::Dispatch(dispatch) => {
                    now += SERVICE_TIME;
                    scheduler.complete(now, &dispatch, |_, _| {});
                    for _ in &dispatch.parts {
                        scheduler.submit(now, request(dispatch.class));
                        decided += 1;
                    }
                }
                Next::Flushed(_) => unreachable!("it was only given reads"),
                Next::At(due) => now = due,
                Next::Nothing => bail!("the scheduler left the device idle with requests waiting"),
            }
        }
        Ok(())
    })?;
    Ok(seconds * 1e9 / f64::from(decided))
}
