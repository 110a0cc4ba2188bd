//! What the scheduler itself costs, with no device and no mount.

use anyhow::{Result, bail};
use serde_json::json;

use super::process::check_interrupt;
use super::settings::{Setting, to_toml};
use super::timed;
use crate::config::{ClassId, Config, Role};
use crate::device::BLOCK_BYTES;
use crate::lab::report::{LabReport, number};
use crate::qos::{Action, Dispatch, Next, Request, RequestId, Scheduler, Scheduling, Tag, Urgency};
use crate::runtime::{MICROSECOND, Nanos};
use crate::stats::Columns;

const CLASS_COUNTS: [u32; 4] = [1, 10, 100, 1000];
const SEEN_CHILDREN: usize = 10_000;
const BUSY_CHILDREN: usize = 200;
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
        let nanos = nanos_per_request(&config, &ids.collect::<Vec<_>>(), classes as usize)?;
        table.row([classes.to_string(), number(nanos)]);
        rows.push(json!({"classes": classes, "nanos_per_request": nanos}));
    }
    let (config, children) = children(settings)?;
    let nanos = nanos_per_request(&config, &children, BUSY_CHILDREN)?;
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

/// The classes in force with automatic children, and the slot of each user that comes.
fn children(settings: &[Setting]) -> Result<(Config, Vec<ClassId>)> {
    let each = Setting::new("class.people.each.by", "user");
    let config = Config::parse(to_toml([&each].into_iter().chain(settings)))?;
    let config = config.succeeding(&Config::default(), |_, _| None);
    let slots = config
        .classes_by_id()
        .filter(|(_, class)| class.role == Role::Slot);
    let slots: Vec<_> = slots.map(|(id, _)| id).collect();
    Ok((
        config,
        slots.into_iter().cycle().take(SEEN_CHILDREN).collect(),
    ))
}

/// Each of `seen` makes one request before the last `busy` of them begin.
fn nanos_per_request(config: &Config, seen: &[ClassId], busy: usize) -> Result<f64> {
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
    let (mut now, mut decided) = (0, 0);
    for class in seen {
        scheduler.submit(now, request(*class));
        serve_one(&mut scheduler, &mut now)?;
    }
    for _ in 0..QUEUED_PER_CLASS {
        for class in &seen[seen.len() - busy..] {
            scheduler.submit(now, request(*class));
        }
    }
    let seconds = timed(|| {
        while decided < DECISIONS {
            check_interrupt()?;
            let dispatch = serve_one(&mut scheduler, &mut now)?;
            for _ in &dispatch.parts {
                scheduler.submit(now, request(dispatch.class));
                decided += 1;
            }
        }
        Ok(())
    })?;
    Ok(seconds * 1e9 / f64::from(decided))
}

fn serve_one(scheduler: &mut Scheduler, now: &mut Nanos) -> Result<Dispatch> {
    loop {
        match scheduler.next(*now) {
            Next::Dispatch(dispatch) => {
                *now += SERVICE_TIME;
                scheduler.complete(*now, &dispatch, |_, _| {});
                return Ok(dispatch);
            }
            Next::Flushed(_) => unreachable!("it was only given reads"),
            Next::At(due) => *now = due,
            Next::Nothing => bail!("the scheduler left the device idle with requests waiting"),
        }
    }
}
