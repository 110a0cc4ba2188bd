//! Two classes, 25:75, under rising demand.

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use super::cluster::{self, Experiment, Hardware};
use super::device_map::DeviceMap;
use crate::config::{Config, PolicyKind};
use crate::lab::report::{LabReport, Panel, Series, fraction, percent};
use crate::runtime::{MILLISECOND, SECOND};
use crate::stats::Columns;

const CLASSES: [(&str, u32); 2] = [("light", 25), ("heavy", 75)];
const LOAD_STEP_PERCENT: usize = 10;
const HIGHEST_LOAD_PERCENT: u32 = 200;
/// The shares count as met within this distance of their targets.
const TOLERANCE: f64 = 0.005;

#[derive(Clone, Copy)]
pub enum Balance {
    Equal,
    /// The light class always asks for the whole capacity.
    Unequal,
}

/// All as parts of the capacity, with the classes in the order of [`CLASSES`].
#[derive(Serialize)]
struct Point {
    load: f64,
    demands: [f64; 2],
    received: [f64; 2],
    utilisation: f64,
}

impl Point {
    fn heavy_share(&self) -> f64 {
        fraction(self.received[1], self.received.iter().sum())
    }
}

fn points(balance: Balance, devices: u32, policy: PolicyKind, seed: u64) -> Result<Vec<Point>> {
    let classes = CLASSES.map(|(name, weight)| format!("class.{name}.weight = {weight}\n"));
    let config = Config::parse(format!(
        "scheduler.policy = \"{policy}\"\n{}",
        classes.concat()
    ))?;
    let ids = CLASSES.map(|(name, _)| config.class_named(name).expect("it was just defined"));
    let hardware = Hardware {
        devices,
        request_bytes: 1 << 20,
        service_time: 10 * MILLISECOND,
    };
    let device_map = DeviceMap::new(devices, seed);
    let point = |load_percent: u32| {
        let load = f64::from(load_percent) / 100.0;
        let demands = match balance {
            Balance::Equal => [load / 2.0; 2],
            Balance::Unequal => [1.0, load - 1.0],
        };
        let experiment = Experiment {
            config: &config,
            hardware,
            demands: ids.into_iter().zip(demands).collect(),
            clients: devices,
            window: 2 * SECOND..6 * SECOND,
            seed,
        };
        let outcome = cluster::run(&experiment, &device_map);
        Point {
            load,
            demands,
            received: [0, 1].map(|class| outcome.classes[class].received),
            utilisation: outcome.utilisation,
        }
    };
    let lowest = match balance {
        Balance::Equal => LOAD_STEP_PERCENT as u32,
        Balance::Unequal => 100,
    };
    Ok((lowest..=HIGHEST_LOAD_PERCENT)
        .step_by(LOAD_STEP_PERCENT)
        .map(point)
        .collect())
}

/// The load from which on the classes get their target shares.
fn converged_at(points: &[Point]) -> Option<f64> {
    let target = f64::from(CLASSES[1].1) / 100.0;
    let is_met = |point: &&Point| (point.heavy_share() - target).abs() <= TOLERANCE;
    points
        .iter()
        .rev()
        .take_while(is_met)
        .last()
        .map(|point| point.load)
}

pub fn run(balance: Balance, devices: u32, policy: PolicyKind, seed: u64) -> Result<LabReport> {
    let points = points(balance, devices, policy, seed)?;
    let headings = [
        ">load",
        ">light asks",
        ">gets",
        ">heavy asks",
        ">gets",
        ">heavy's share",
        ">utilisation",
    ];
    let mut table = Columns::new(&headings);
    for point in &points {
        let (asks, gets) = (point.demands, point.received);
        let row = [
            point.load,
            asks[0],
            gets[0],
            asks[1],
            gets[1],
            point.heavy_share(),
            point.utilisation,
        ];
        table.row(row.map(percent));
    }
    let converged_at = converged_at(&points);
    let conclusion = match converged_at {
        Some(load) => format!(
            "The shares are within half a point of 25:75 from {} load on.",
            percent(load)
        ),
        None => "The shares do not come within half a point of 25:75.".to_owned(),
    };
    let kind = match balance {
        Balance::Equal => "Equal",
        Balance::Unequal => "Unequal",
    };
    let title = format!("{kind} demand on {devices} devices under {policy}");
    Ok(LabReport {
        text: format!("{title}, as parts of the capacity\n{table}{conclusion}\n"),
        json: json!({"devices": devices, "points": points, "target_shares_from_load": converged_at}),
        panels: vec![panel(title, &points)],
    })
}

fn panel(title: String, points: &[Point]) -> Panel {
    let curve = |name: Option<&str>, colour, value: &dyn Fn(&Point) -> f64| Series {
        name: name.map(String::from),
        colour,
        points: points
            .iter()
            .map(|point| (100.0 * point.load, 100.0 * value(point)))
            .collect(),
    };
    let mut series = Vec::new();
    for (class, (name, weight)) in CLASSES.into_iter().enumerate() {
        series.push(curve(Some(name), class, &|point| point.received[class]));
        series.push(curve(None, class, &|_| f64::from(weight) / 100.0));
    }
    series.push(curve(Some("utilisation"), CLASSES.len(), &|point| {
        point.utilisation
    }));
    Panel {
        title,
        x_label: "total demand, % of capacity",
        y_label: "% of capacity",
        series,
        bands: Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sharing_on_each_device_adds_up_to_sharing_of_the_cluster_under_overload() {
        let points = points(Balance::Equal, 10, PolicyKind::Wrr, 1).unwrap();
        let (half, full) = (&points[4], &points[9]);
        assert!(half.received.iter().all(|got| (got - 0.25).abs() < 0.02));
        assert!((0.9..0.995).contains(&full.utilisation));
        assert!((1.5..=2.0).contains(&converged_at(&points).unwrap()));
    }

    #[test]
    fn htb_without_a_capacity_shares_by_weight() {
        let points = points(Balance::Unequal, 4, PolicyKind::Htb, 1).unwrap();
        assert!((points[10].heavy_share() - 0.75).abs() < 0.03);
    }

    #[test]
    fn without_qos_the_shares_follow_the_demand() {
        let points = points(Balance::Unequal, 4, PolicyKind::Fifo, 1).unwrap();
        assert_eq!(converged_at(&points), None);
        assert!((points[10].heavy_share() - 0.5).abs() < 0.05);
    }
}
