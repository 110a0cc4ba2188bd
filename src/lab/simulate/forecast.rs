//! The user's classes under the user's load.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::cluster::{self, Experiment, Hardware, Outcome, TICKS};
use super::device_map::DeviceMap;
use crate::config::{ClassId, Config, format_rate, parse_rate};
use crate::lab::report::{Band, LabReport, Panel, Series, fraction, number, percent};
use crate::runtime::{MILLISECOND, Nanos, SECOND};
use crate::stats::Columns;

/// The bound on the total demand, as a multiple of the capacity. More would only be turned away.
const MOST_LOAD: f64 = 100.0;

/// What one class asks for.
#[derive(Clone)]
pub struct ClassDemand {
    class: String,
    amount: Amount,
}

#[derive(Clone, Copy)]
enum Amount {
    PartOfCapacity(f64),
    BytesPerSecond(u64),
}

impl FromStr for ClassDemand {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let usage = || "write CLASS=AMOUNT, such as backup=80% or backup=2GB/s".to_owned();
        let (class, amount) = text.rsplit_once('=').ok_or_else(usage)?;
        let amount = match amount.strip_suffix('%') {
            Some(percent) => {
                let percent = percent
                    .trim()
                    .parse()
                    .ok()
                    .filter(|&value: &f64| value >= 0.0);
                Amount::PartOfCapacity(percent.ok_or_else(usage)? / 100.0)
            }
            None => Amount::BytesPerSecond(parse_rate(amount)?),
        };
        let class = class.to_owned();
        Ok(Self { class, amount })
    }
}

pub struct Forecast {
    pub config: Config,
    pub hardware: Hardware,
    pub demands: Vec<ClassDemand>,
    pub clients: u32,
    /// The first third is warm-up.
    pub duration: Nanos,
    pub seed: u64,
}

impl Forecast {
    pub fn run(&self) -> Result<LabReport> {
        let experiment = Experiment {
            config: &self.config,
            hardware: self.hardware,
            demands: self.resolve_demands()?,
            clients: self.clients,
            window: self.duration / 3..self.duration,
            seed: self.seed,
        };
        let outcome = cluster::run(
            &experiment,
            &DeviceMap::new(self.hardware.devices, self.seed),
        );
        Ok(self.report(&experiment, &outcome))
    }

    fn resolve_demands(&self) -> Result<Vec<(ClassId, f64)>> {
        let mut demands: Vec<(ClassId, f64)> = Vec::new();
        for ClassDemand { class, amount } in &self.demands {
            let id = self.config.class_named(class).with_context(|| {
                format!(
                    "there is no class {class:?}; give the class file that has it with --config"
                )
            })?;
            let is_new = demands.iter().all(|&(other, _)| other != id);
            ensure!(
                is_new,
                "the class {class:?} has two demands; give their sum"
            );
            demands.push(match *amount {
                Amount::PartOfCapacity(part) => (id, part),
                Amount::BytesPerSecond(rate) => {
                    (id, rate as f64 / self.hardware.bytes_per_second())
                }
            });
        }
        let load: f64 = demands.iter().map(|&(_, part)| part).sum();
        ensure!(
            load <= MOST_LOAD,
            "the demand is over {MOST_LOAD} times the capacity; ask for less"
        );
        Ok(demands)
    }

    fn report(&self, experiment: &Experiment, outcome: &Outcome) -> LabReport {
        let capacity = self.hardware.bytes_per_second();
        let total: f64 = outcome.classes.iter().map(|class| class.received).sum();
        let headings = [
            "class",
            ">weight",
            ">asks MB/s",
            ">gets MB/s",
            ">share",
            ">p50 ms",
            ">p99 ms",
        ];
        let mut table = Columns::new(&headings);
        let (mut rows, mut series) = (Vec::new(), Vec::new());
        let seconds = |time: Nanos| time as f64 / SECOND as f64;
        for (&(id, demand), got) in experiment.demands.iter().zip(&outcome.classes) {
            let class = self.config.class(id);
            let [asks, gets] = [demand, got.received].map(|part| part * capacity);
            let share = fraction(got.received, total);
            let [p50, p99] = [0.5, 0.99].map(|quantile| {
                got.latencies.value_at_quantile(quantile) as f64 / MILLISECOND as f64
            });
            table.row([
                class.name.clone(),
                class.weight.to_string(),
                number(asks / 1e6),
                number(gets / 1e6),
                percent(share),
                number(p50),
                number(p99),
            ]);
            rows.push(json!({
                "class": class.name, "demand_bytes_per_second": asks, "bytes_per_second": gets,
                "share": share, "latency_ms": {"p50": p50, "p99": p99},
            }));
            let tick = seconds(self.duration) / TICKS as f64;
            let rate = |requests: u64| (requests * self.hardware.request_bytes) as f64 / tick / 1e6;
            let ticks = (1..)
                .zip(got.ticks)
                .map(|(end, requests)| (f64::from(end) * tick, rate(requests)));
            series.push(Series {
                name: Some(class.name.clone()),
                colour: series.len(),
                points: ticks.collect(),
            });
        }
        let (devices, policy) = (self.hardware.devices, self.config.scheduler.policy);
        let title = format!(
            "{devices} devices, {} in all, under {policy}",
            format_rate(capacity as u64)
        );
        LabReport {
            text: format!(
                "{title}\n{table}The devices are {} busy.\n",
                percent(outcome.utilisation)
            ),
            json: json!({
                "devices": devices, "capacity_bytes_per_second": capacity,
                "utilisation": outcome.utilisation, "classes": rows,
            }),
            panels: vec![Panel {
                title,
                x_label: "seconds",
                y_label: "MB/s",
                series,
                bands: vec![Band {
                    name: "counted".to_owned(),
                    from: seconds(experiment.window.start),
                    to: seconds(experiment.window.end),
                }],
            }],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// On four devices of 100 MB/s.
    fn forecast(class_file: &str, demands: &[&str], seed: u64) -> Result<LabReport> {
        let forecast = Forecast {
            config: Config::parse(class_file).unwrap(),
            hardware: Hardware {
                devices: 4,
                request_bytes: 1_000_000,
                service_time: 10 * MILLISECOND,
            },
            demands: demands.iter().map(|text| text.parse().unwrap()).collect(),
            clients: 20,
            duration: 30 * SECOND,
            seed,
        };
        forecast.run()
    }

    fn assert_rates(class_file: &str, demands: &[&str], expected_mb_per_second: &[f64]) {
        let report = forecast(class_file, demands, 1).unwrap();
        for (index, expected) in expected_mb_per_second.iter().enumerate() {
            let rate = report.json["classes"][index]["bytes_per_second"]
                .as_f64()
                .unwrap();
            assert!(
                (rate / 1e6 / expected - 1.0).abs() < 0.07,
                "{}",
                report.text
            );
        }
    }

    #[test]
    fn backlogged_classes_share_by_weight_what_a_modest_one_leaves() {
        let classes = "class.a.weight = 1\nclass.b.weight = 3";
        assert_rates(
            classes,
            &["a=200%", "b=200%", "default=80MB/s"],
            &[80.0, 240.0, 80.0],
        );
    }

    #[test]
    fn a_limit_is_for_the_whole_cluster_and_children_share_it_by_weight() {
        let classes = "class.p.limit = \"120MB/s\"\n\
                       class.a = { parent = \"p\", weight = 1 }\n\
                       class.b = { parent = \"p\", weight = 2 }";
        assert_rates(classes, &["a=100%", "b=100%"], &[40.0, 80.0]);
    }

    #[test]
    fn the_seed_alone_decides_the_result() {
        let json = |seed| forecast("", &["default=90%"], seed).unwrap().json;
        assert_eq!(json(1), json(1));
        assert_ne!(json(1), json(2));
    }

    #[test]
    fn demands_that_make_no_sense_are_refused() {
        for text in ["a", "a=5", "a=-1%", "a=NaN%"] {
            assert!(text.parse::<ClassDemand>().is_err(), "{text}");
        }
        let message = |demands| forecast("", demands, 1).err().unwrap().to_string();
        assert!(message(&["nobody=1%"]).contains("no class \"nobody\""));
        assert!(message(&["default=1%", "default=2%"]).contains("two demands"));
        assert!(message(&["default=inf%"]).contains("times the capacity"));
    }
}
