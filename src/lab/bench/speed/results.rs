//! The samples of all jobs, and their tables.

use std::collections::BTreeMap;

use serde_json::json;

use super::contender::Contender::{self, *};
use super::jobs::SpeedJob;
use super::stopwatch::Sample;
use crate::lab::report::{LabReport, number};
use crate::stats::Columns;

const RIVALS: [(&str, &[Contender]); 4] = [
    (">× ext4", &[Ext4]),
    (">× tmpfs", &[Tmpfs]),
    (">× best peer", &[Fuse2fs, Ntfs3g, Bindfs, Mergerfs]),
    (">× fifo", &[Fifo]),
];

/// One way to put a sample as a number.
#[derive(Clone, Copy, PartialEq)]
enum Figure {
    /// A rate, or the milliseconds of a job on a tree.
    Clock,
    /// Microseconds for each call or megabyte, or the milliseconds of a job on a tree.
    Processor,
}

impl Figure {
    fn of(self, job: SpeedJob, sample: &Sample) -> f64 {
        match (self, job.uses_tree()) {
            (Self::Clock, false) => sample.amount / sample.seconds,
            (Self::Clock, true) => sample.seconds * 1e3,
            (Self::Processor, false) => sample.machine_seconds * 1e6 / sample.amount,
            (Self::Processor, true) => sample.machine_seconds * 1e3,
        }
    }

    fn label(self, job: SpeedJob) -> String {
        let (name, unit) = job.description().rsplit_once(", ").unwrap_or_default();
        match (self, unit) {
            (Self::Clock, _) | (_, "ms") => format!("{name}, {unit}"),
            (Self::Processor, "MB/s") => format!("{name}, µs/MB"),
            (Self::Processor, _) => format!("{name}, µs each"),
        }
    }
}

#[derive(Default)]
pub struct Results(BTreeMap<SpeedJob, BTreeMap<Contender, Vec<Sample>>>);

impl Results {
    pub fn add(&mut self, job: SpeedJob, contender: Contender, sample: Sample) {
        let of_job = self.0.entry(job).or_default();
        of_job.entry(contender).or_default().push(sample);
    }

    pub fn report(&self, title: &str, contenders: &[Contender]) -> LabReport {
        let mut rows = Vec::new();
        for (&job, of_job) in &self.0 {
            rows.extend(of_job.keys().map(|&contender| {
                json!({
                    "job": job.description(),
                    "file_system": contender.to_string(),
                    "rounds": self.rounds(Figure::Clock, job, contender),
                    "processor_time_rounds": self.rounds(Figure::Processor, job, contender),
                })
            }));
        }
        LabReport {
            text: format!(
                "speed: {title}; a ratio above 1 is in favour of qosfs\n{}\n{}",
                self.table(Figure::Clock, "job", contenders),
                self.table(Figure::Processor, "time of all processors", contenders),
            ),
            json: rows.into(),
            panels: Vec::new(),
        }
    }

    fn table(&self, figure: Figure, heading: &str, contenders: &[Contender]) -> Columns {
        let names: Vec<_> = contenders.iter().map(|each| format!(">{each}")).collect();
        let headings = [heading]
            .into_iter()
            .chain(names.iter().map(String::as_str));
        let headings: Vec<_> = headings.chain(RIVALS.map(|rival| rival.0)).collect();
        let mut table = Columns::new(&headings);
        for &job in self.0.keys() {
            let median = |contender| self.median(figure, job, contender);
            let is_rate = figure == Figure::Clock && !job.uses_tree();
            let merit = |each| median(each).map(|it| if is_rate { it } else { it.recip() });
            let ratios = RIVALS.map(|(_, others)| {
                let best = others.iter().filter_map(|&it| merit(it)).reduce(f64::max)?;
                Some(format!("{:.2}", merit(Qosfs)? / best))
            });
            let medians = contenders.iter().map(|&each| median(each).map(number));
            let cells = medians.chain(ratios).map(Option::unwrap_or_default);
            table.row([figure.label(job)].into_iter().chain(cells));
        }
        table.without_empty()
    }

    fn rounds(&self, figure: Figure, job: SpeedJob, contender: Contender) -> Vec<f64> {
        let samples = self.0[&job].get(&contender).into_iter().flatten();
        samples.map(|sample| figure.of(job, sample)).collect()
    }

    fn median(&self, figure: Figure, job: SpeedJob, contender: Contender) -> Option<f64> {
        let mut rounds = self.rounds(figure, job, contender);
        rounds.sort_by(f64::total_cmp);
        let upper = *rounds.get(rounds.len() / 2)?;
        Some(rounds[(rounds.len() - 1) / 2].midpoint(upper))
    }
}
