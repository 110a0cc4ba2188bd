//! From the workers' tallies to rates, shares and latencies.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use super::scenario::{BenchLoad, Figure, Scenario};
use super::timeline::{Recording, growth};
use super::worker::meter::TICK;
use crate::lab::report::fraction;
use crate::runtime::{Nanos, SECOND};

/// A newcomer has arrived once it gets this part of its later rate for this many ticks.
const ARRIVED_FRACTION: f64 = 0.9;
const ARRIVED_TICKS: usize = 5;

#[derive(Serialize)]
pub struct Outcome {
    pub target: String,
    pub phases: Vec<PhaseOutcome>,
    pub figures: Vec<Conclusion>,
    pub tick_seconds: f64,
    pub traces: Vec<Trace>,
}

#[derive(Serialize)]
pub struct PhaseOutcome {
    pub name: String,
    pub window_seconds: [f64; 2],
    pub bytes_per_second: f64,
    pub loads: Vec<LoadOutcome>,
    /// The modes of `obis`, as seen once a second from the start of the warm-up.
    pub modes: Vec<String>,
    /// The whole stats file at the window's end.
    pub stats: Value,
}

#[derive(Serialize)]
pub struct LoadOutcome {
    pub name: String,
    pub class: String,
    pub weight: u32,
    pub processes: usize,
    pub bytes_per_second: f64,
    pub calls_per_second: f64,
    /// Its part of the bytes of all loads.
    pub share: f64,
    /// The share that the weights promise. There is one only where all loads do the same work.
    pub goal_share: Option<f64>,
    pub goal_bytes_per_second: Option<f64>,
    pub latency_ms: Percentiles,
    /// From the stats file, if the load is alone in its class.
    pub stats_bytes_per_second: Option<f64>,
    pub stats_device_share: Option<f64>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p99: f64,
    pub worst: f64,
}

#[derive(Debug, PartialEq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Conclusion {
    OfRaw {
        phase: String,
        raw_bytes_per_second: f64,
        fraction: f64,
    },
    OfPlain {
        phase: String,
        plain_bytes_per_second: f64,
        fraction: f64,
    },
    Against {
        load: String,
        phase: String,
        baseline: String,
        fraction: f64,
    },
    Arrival {
        load: String,
        seconds: Option<f64>,
    },
    LongestWait {
        load: String,
        phase: String,
        seconds: f64,
    },
}

/// What the loads of one name did in each tick.
#[derive(Serialize)]
pub struct Trace {
    pub load: String,
    pub calls: Vec<u64>,
    pub bytes: Vec<u64>,
}

pub fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}

impl Outcome {
    pub fn new(
        scenario: &Scenario,
        target: String,
        raw_rate: Option<f64>,
        recording: Recording,
    ) -> Self {
        let phases = 0..scenario.phases.len();
        let mut outcome = Self {
            target,
            phases: phases
                .map(|index| phase(scenario, index, &recording))
                .collect(),
            figures: Vec::new(),
            tick_seconds: seconds(TICK),
            traces: traces(scenario, &recording),
        };
        for figure in &scenario.figures {
            let conclusions = match *figure {
                Figure::OfRaw(phase) => outcome.of_raw(phase, raw_rate).into_iter().collect(),
                Figure::Against { phase, baseline } => outcome.against(phase, baseline),
                Figure::Arrival(phase) => outcome.arrivals(scenario, phase),
                Figure::LongestWait(phase) => outcome.longest_wait(phase).into_iter().collect(),
            };
            outcome.figures.extend(conclusions);
        }
        outcome
    }

    /// `plain` is of the same scenario, on the file system below without qosfs.
    pub fn compare_with_plain(&mut self, phase: usize, plain: &Self) {
        let (own, plain) = (&self.phases[phase], plain.phases[phase].bytes_per_second);
        self.figures.push(Conclusion::OfPlain {
            phase: own.name.clone(),
            plain_bytes_per_second: plain,
            fraction: fraction(own.bytes_per_second, plain),
        });
    }

    fn of_raw(&self, phase: usize, raw_rate: Option<f64>) -> Option<Conclusion> {
        let phase = &self.phases[phase];
        raw_rate.map(|raw_bytes_per_second| Conclusion::OfRaw {
            phase: phase.name.clone(),
            raw_bytes_per_second,
            fraction: fraction(phase.bytes_per_second, raw_bytes_per_second),
        })
    }

    fn longest_wait(&self, phase: usize) -> Option<Conclusion> {
        let phase = &self.phases[phase];
        let loads = phase.loads.iter();
        let load = loads.max_by(|a, b| a.latency_ms.worst.total_cmp(&b.latency_ms.worst))?;
        Some(Conclusion::LongestWait {
            load: load.name.clone(),
            phase: phase.name.clone(),
            seconds: load.latency_ms.worst / 1e3,
        })
    }

    fn against(&self, phase: usize, baseline: usize) -> Vec<Conclusion> {
        let (phase, baseline) = (&self.phases[phase], &self.phases[baseline]);
        let compare = |load: &LoadOutcome| {
            Some(Conclusion::Against {
                load: load.name.clone(),
                phase: phase.name.clone(),
                baseline: baseline.name.clone(),
                fraction: fraction(
                    load.calls_per_second,
                    baseline.load(&load.name)?.calls_per_second,
                ),
            })
        };
        phase.loads.iter().filter_map(compare).collect()
    }

    fn arrivals(&self, scenario: &Scenario, phase: usize) -> Vec<Conclusion> {
        let first_tick = (scenario.windows()[phase - 1].end / TICK) as usize;
        let arrival = |trace: &Trace| {
            let load = self.phases[phase].load(&trace.load)?;
            let enough =
                ARRIVED_FRACTION * load.bytes_per_second * seconds(TICK * ARRIVED_TICKS as u64);
            let mut spans = trace.bytes[first_tick..].windows(ARRIVED_TICKS);
            let ticks = spans.position(|span| span.iter().sum::<u64>() as f64 > enough);
            Some(Conclusion::Arrival {
                load: trace.load.clone(),
                seconds: ticks.map(|ticks| seconds(ticks as u64 * TICK)),
            })
        };
        let is_new = |trace: &&Trace| self.phases[phase - 1].load(&trace.load).is_none();
        self.traces
            .iter()
            .filter(is_new)
            .filter_map(arrival)
            .collect()
    }
}

impl PhaseOutcome {
    pub fn load(&self, name: &str) -> Option<&LoadOutcome> {
        self.loads.iter().find(|load| load.name == name)
    }
}

fn phase(scenario: &Scenario, index: usize, recording: &Recording) -> PhaseOutcome {
    let phase = &scenario.phases[index];
    let window = &scenario.windows()[index];
    let mut loads: Vec<_> = (phase.loads.iter())
        .map(|each| load(scenario, index, each, recording))
        .collect();
    let bytes_per_second = loads.iter().map(|load| load.bytes_per_second).sum();
    let weights: u32 = loads.iter().map(|load| load.weight).sum();
    let is_alike = |load: &BenchLoad| load.work == phase.loads[0].work && load.xattr.is_none();
    let share_by_weight =
        loads.len() > 1 && !scenario.sets_rates() && phase.loads.iter().all(is_alike);
    for load in &mut loads {
        load.share = fraction(load.bytes_per_second, bytes_per_second);
        load.goal_share = share_by_weight.then(|| fraction(load.weight.into(), weights.into()));
    }
    PhaseOutcome {
        name: phase.name.clone(),
        window_seconds: [window.start, window.end].map(seconds),
        bytes_per_second,
        loads,
        modes: recording.modes[index].clone(),
        stats: recording.stats[index][1].clone(),
    }
}

fn load(scenario: &Scenario, index: usize, load: &BenchLoad, recording: &Recording) -> LoadOutcome {
    let (phase, readings) = (&scenario.phases[index], &recording.stats[index]);
    let (mut calls, mut latencies) = (0, BTreeMap::new());
    for (_, tally) in recording.tallies.iter().filter(|(other, _)| other == load) {
        calls += tally.windows[index].calls;
        for (&micros, count) in &tally.windows[index].latencies {
            *latencies.entry(micros).or_default() += count;
        }
    }
    let calls_per_second = calls as f64 / seconds(phase.window);
    let is_alone = phase
        .loads
        .iter()
        .filter(|other| other.class == load.class)
        .count()
        == 1;
    let counted = |counters| growth(readings, &load.class, counters).filter(|_| is_alone);
    let classes = readings[1]["classes"].as_object().into_iter().flatten();
    let busy_seconds: f64 = classes
        .filter_map(|(class, _)| growth(readings, class, &["device_seconds"]))
        .sum();
    // On the user's mount, the weight in force may not be the scenario's.
    let weight = readings[1]["classes"][&load.class]["weight"].as_u64();
    LoadOutcome {
        name: load.name.clone(),
        class: load.class.clone(),
        weight: weight.map_or(scenario.weight_of(load), |weight| weight as u32),
        processes: load.processes,
        bytes_per_second: calls_per_second * load.work.call_bytes() as f64,
        calls_per_second,
        share: 0.0,
        goal_share: None,
        goal_bytes_per_second: (phase.goals.iter())
            .find_map(|(name, goal)| (*name == load.name).then_some(*goal)),
        latency_ms: Percentiles::of(&latencies),
        stats_bytes_per_second: counted(&["read_bytes", "write_bytes"])
            .map(|bytes| bytes / seconds(phase.window)),
        stats_device_share: counted(&["device_seconds"]).map(|busy| fraction(busy, busy_seconds)),
    }
}

impl Percentiles {
    fn of(counts_by_micros: &BTreeMap<u64, u64>) -> Self {
        let total: u64 = counts_by_micros.values().sum();
        let percentile = |percent: u64| {
            let (rank, mut seen) = ((total * percent).div_ceil(100), 0);
            let found = counts_by_micros.iter().find(|&(_, count)| {
                seen += count;
                seen >= rank
            });
            found.map_or(0.0, |(&micros, _)| micros as f64 / 1e3)
        };
        Self {
            p50: percentile(50),
            p99: percentile(99),
            worst: percentile(100),
        }
    }
}

fn traces(scenario: &Scenario, recording: &Recording) -> Vec<Trace> {
    let ticks = scenario.windows().last().map_or(0, |last| last.end / TICK) as usize;
    let mut traces: Vec<Trace> = Vec::new();
    let mut tallies: Vec<_> = recording.tallies.iter().collect();
    tallies.sort_by_key(|(load, _)| scenario.class_index(load));
    for (load, tally) in tallies {
        let known = traces.iter().position(|trace| trace.load == load.name);
        let index = known.unwrap_or_else(|| {
            traces.push(Trace {
                load: load.name.clone(),
                calls: vec![0; ticks],
                bytes: vec![0; ticks],
            });
            traces.len() - 1
        });
        for (tick, calls) in tally.ticks.iter().enumerate().take(ticks) {
            traces[index].calls[tick] += calls;
            traces[index].bytes[tick] += calls * load.work.call_bytes();
        }
    }
    traces
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::lab::bench::sharing::scenario::Phase;
    use crate::lab::bench::sharing::work::CallPattern;
    use crate::lab::bench::sharing::worker::meter::CallTally;
    use crate::runtime::MILLISECOND;

    /// `low` makes 100 calls a second alone, and 25 once `high` has started on 100, 1.2 s late.
    fn outcome() -> Outcome {
        let work = CallPattern {
            call_bytes: 1_000_000,
            ..CallPattern::READ
        };
        let [low, high] = ["low", "high"].map(|class| BenchLoad::new(class, 1, work));
        let scenario = Scenario::new("test", "", &[("low", 20), ("high", 80)])
            .phase(Phase::new("alone", &[&low]).seconds(1, 2))
            .phase(Phase::new("together", &[&low, &high]).seconds(2, 4))
            .figure(Figure::OfRaw(0))
            .figure(Figure::Against {
                phase: 1,
                baseline: 0,
            })
            .figure(Figure::Arrival(1))
            .figure(Figure::LongestWait(1));
        let tally = |stretches: &[(u64, u64, u64)]| {
            let mut tally = CallTally::new(2);
            for &(from_ms, to_ms, call_ms) in stretches {
                for start in (from_ms..to_ms).step_by(call_ms as usize) {
                    let call = start * MILLISECOND..(start + call_ms) * MILLISECOND - 1;
                    tally.count(call, &scenario.windows());
                }
            }
            tally
        };
        let stats = |bytes: u64, low: f64, high: f64| {
            json!({"classes": {
                "low": {"read_bytes": bytes, "write_bytes": 0, "device_seconds": low},
                "high": {"device_seconds": high},
            }})
        };
        let recording = Recording {
            tallies: vec![
                (low, tally(&[(0, 4200, 10), (4200, 9000, 40)])),
                (high, tally(&[(4200, 9000, 10)])),
            ],
            modes: vec![Vec::new(); 2],
            stats: vec![
                Default::default(),
                [stats(100, 1.0, 0.0), stats(500, 2.0, 3.0)],
            ],
        };
        Outcome::new(&scenario, String::new(), Some(200e6), recording)
    }

    #[test]
    fn rates_and_shares_are_those_of_the_window() {
        let outcome = outcome();
        let low = &outcome.phases[1].loads[0];
        assert_eq!(outcome.phases[1].bytes_per_second, 125e6);
        assert_eq!((low.share, low.goal_share), (0.2, Some(0.2)));
        assert_eq!(low.stats_bytes_per_second, Some(100.0));
        assert_eq!(low.stats_device_share, Some(0.25));
        assert_eq!(outcome.phases[0].loads[0].stats_bytes_per_second, None);
    }

    #[test]
    fn figures_compare_with_the_device_and_the_baseline_and_time_an_arrival_and_a_wait() {
        let figures = serde_json::to_value(outcome().figures).unwrap();
        assert_eq!(figures[0]["fraction"], 0.5);
        assert_eq!(figures[1]["fraction"], 0.25);
        assert_eq!(
            figures[2],
            json!({"kind": "arrival", "load": "high", "seconds": 1.2})
        );
        assert_eq!(figures[3]["load"], "low");
        assert_eq!(figures[3]["seconds"], 0.039_999);
    }

    #[test]
    fn percentiles_go_by_rank() {
        let latency = Percentiles::of(&BTreeMap::from([(1000, 98), (5000, 1), (9000, 1)]));
        assert_eq!((latency.p50, latency.p99, latency.worst), (1.0, 5.0, 9.0));
    }
}
