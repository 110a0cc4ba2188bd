//! Says in a few sentences what holds a class back, and which key would change that.

use std::collections::BTreeMap;

use super::cause::Cause;
use super::readout::{ClassReadout, LimitReadout, Readout};
use super::totals::Totals;
use super::words::{format_percentage, format_seconds};
use crate::config::{
    MAX_CHILDREN, MAX_WEIGHT, counts_operations, format_amount, format_rate, format_size, printable,
};

const MOST_RIVALS: usize = 3;
/// With less than this part of the device's busy time, the other classes are not the trouble.
const RIVALS_MATTER: f64 = 0.1;

/// One class of a readout, with what all classes did lately.
struct Inquiry<'a> {
    readout: &'a Readout,
    name: &'a str,
    class: &'a ClassReadout,
    /// For the commands that it suggests.
    directory: &'a str,
    done: Totals,
    seconds: f64,
    /// The device time of each class with its children, and of all.
    times: BTreeMap<&'a str, f64>,
    all_time: f64,
}

impl Readout {
    /// Of the `classes`, the one that is held back most, or else the busiest.
    pub(crate) fn most_delayed<'a>(&self, classes: &'a [String]) -> Option<&'a String> {
        let measures = |name: &&String| {
            self.classes.get(*name).map_or([0.0; 2], |class| {
                let (done, _) = class.lately();
                [
                    done.waited_seconds.sum() + class.unserved_seconds,
                    done.device_seconds,
                ]
            })
        };
        // Of equals, `max_by` takes the last.
        let order = |a: &&String, b: &&String| measures(a).partial_cmp(&measures(b));
        (classes.iter().rev()).max_by(|a, b| order(a, b).unwrap_or(std::cmp::Ordering::Equal))
    }

    pub(crate) fn was_busy(&self, name: &str) -> bool {
        self.classes.get(name).is_some_and(|class| {
            let (done, seconds) = class.lately();
            class.contends(&done, seconds)
        })
    }

    /// The sentences, all printable. `directory` is the mount point.
    pub(crate) fn why(&self, name: &str, directory: &str) -> Vec<String> {
        let mut sentences = self.alarms();
        let Some(class) = self.classes.get(name) else {
            sentences.push("It has not used the volume lately.".to_owned());
            return sentences;
        };
        let time = |class: &ClassReadout| class.lately().0.device_seconds;
        let seconds = self.classes.values().map(|class| class.lately().1);
        let inquiry = Inquiry {
            readout: self,
            name,
            class,
            directory,
            done: class.lately().0,
            seconds: seconds.fold(0.0, f64::max),
            times: self.with_children(|sum, _, class| *sum += time(class)),
            all_time: self.classes.values().map(time).sum(),
        };
        sentences.extend(inquiry.sentences().into_iter().map(printable));
        sentences
    }

    /// The classes below `name`, with that one first.
    pub(crate) fn class_and_descendants(&self, name: &str) -> Vec<String> {
        let is_below =
            |other: &&String| self.lineage(other).skip(1).any(|(above, _)| above == name);
        let below = self.classes.keys().filter(is_below).cloned();
        [name.to_owned()].into_iter().chain(below).collect()
    }
}

impl Inquiry<'_> {
    fn sentences(&self) -> Vec<String> {
        let load = (self.all_time - self.done.device_seconds) / self.seconds.max(1.0);
        let cause = self.class.cause(&self.done, self.seconds, load);
        if cause.is_none() && self.done == Totals::default() {
            return vec!["It has not used the volume in the last few seconds.".to_owned()];
        }
        let has_rivals = self.all_time - self.done.device_seconds > RIVALS_MATTER * self.all_time;
        let remedy = cause.map(|cause| match cause {
            Cause::Limit => self.remedy_for_limit(),
            _ if !has_rivals => {
                "No key gives it more, since no other class is in its way.".to_owned()
            }
            Cause::Share | Cause::Watermark => self.remedy_for_share(),
            Cause::Device => format!(
                "A `latency` target would shorten the turns of the others: {}",
                self.command(self.name, "latency=30ms")
            ),
        });
        let is_full = self.class.each.as_ref().is_some_and(|each| each.full);
        let crowded = is_full.then(|| {
            format!("Newcomers share this class, since it has no room beyond its {MAX_CHILDREN} children.")
        });
        let sentences = [
            crowded,
            Some(self.work()),
            Some(self.wait(cause)),
            self.holders(),
            remedy,
        ];
        sentences.into_iter().flatten().collect()
    }

    fn work(&self) -> String {
        let [read, written] = [self.done.read_bytes, self.done.write_bytes].map(format_size);
        let slowest = match self.class.latency_ms.p99 {
            0.0 => String::new(),
            p99 => format!(", with a p99 of {}", format_seconds(p99 / 1000.0)),
        };
        let seconds = self.seconds.ceil().max(1.0);
        format!("In the last {seconds} s it read {read} and wrote {written}{slowest}.")
    }

    fn wait(&self, cause: Option<Cause>) -> String {
        let waits = self.done.waited_seconds;
        match cause {
            None => "Nothing holds it back.".to_owned(),
            Some(Cause::Device) => "It waited only for the device to do its requests.".to_owned(),
            Some(Cause::Share) => format!(
                "It waited {} for its share of the device.",
                format_seconds(waits.share + self.class.unserved_seconds)
            ),
            Some(Cause::Limit) => format!(
                "Its calls waited {} in all for a limit.",
                format_seconds(waits.limit)
            ),
            Some(Cause::Watermark) => format!(
                "Its writes waited {} in all at the cache's watermark, since the device stores its data more slowly than it writes.",
                format_seconds(waits.watermark)
            ),
        }
    }

    /// Who had the device: the largest of the branches beside the class's own, and the class.
    fn holders(&self) -> Option<String> {
        let lineage: Vec<_> = self
            .readout
            .lineage(self.name)
            .map(|(name, _)| name)
            .collect();
        let rival = |(name, class): (&String, &ClassReadout)| {
            let is_beside = class
                .parent
                .as_deref()
                .is_none_or(|it| lineage.contains(&it));
            let time = match lineage.contains(&name.as_str()) {
                true => class.lately().0.device_seconds,
                false => self.times[name.as_str()],
            };
            (is_beside && name != self.name && time > 0.0).then(|| (name.clone(), time))
        };
        let mut rivals: Vec<_> = self.readout.classes.iter().filter_map(rival).collect();
        rivals.sort_by(|a, b| b.1.total_cmp(&a.1));
        let rest = rivals.split_off(rivals.len().min(MOST_RIVALS));
        let part = |time| format_percentage(time, self.all_time);
        let mut parts: Vec<_> = (rivals.iter())
            .map(|(name, time)| format!("`{name}` {}{}", part(*time), self.busiest_process(name)))
            .collect();
        if !rest.is_empty() {
            let time = rest.iter().map(|(_, time)| time).sum();
            let classes = if rest.len() == 1 { "class" } else { "classes" };
            parts.push(format!("{} more {classes} {}", rest.len(), part(time)));
        }
        let (busy, own) = (
            format_seconds(self.all_time),
            part(self.done.device_seconds),
        );
        (self.all_time > 0.0).then(|| match parts.is_empty() {
            true => format!("The device was busy for {busy}, all of it for this class."),
            false => format!(
                "The device was busy for {busy}, of which this class had {own}, {}.",
                parts.join(", ")
            ),
        })
    }

    /// A readout has only the processes that its reader may see.
    fn busiest_process(&self, rival: &str) -> String {
        let mut classes = self.readout.class_and_descendants(rival);
        if classes.iter().any(|name| name == self.name) {
            classes.truncate(1);
        }
        let processes = classes
            .iter()
            .flat_map(|name| &self.readout.classes[name].processes);
        let busiest = processes.max_by_key(|process| process.bytes_per_second);
        busiest.map_or(String::new(), |it| format!(" ({}[{}])", it.name, it.pid))
    }

    fn remedy_for_limit(&self) -> String {
        let last = self
            .class
            .recent
            .as_ref()
            .and_then(|it| it.last_limit.as_ref());
        let found = last.and_then(|LimitReadout { class, key }| {
            let name = class.as_deref().unwrap_or(self.name);
            let class = self.readout.classes.get(name)?;
            let amount = match key.strip_prefix("each.") {
                Some(key) => class.each.as_ref()?.limits.get(key),
                None => class.limits.get(key),
            };
            Some((name, class, key, *amount?))
        });
        let Some((name, class, key, amount)) = found else {
            return "That limit has been lifted since.".to_owned();
        };
        let origin = match (class.overrides.get(key), &class.parent) {
            (Some(set), _) => match set.expires_in_seconds {
                Some(left) => format!(", set at run time for another {}", format_seconds(left)),
                None => ", set at run time".to_owned(),
            },
            (None, Some(parent)) if class.automatic && self.is_in_each(parent, key, amount) => {
                format!(", from `each` of `{parent}`")
            }
            _ => String::new(),
        };
        let doubled = match counts_operations(key) {
            true => amount.saturating_mul(2).to_string(),
            false => format_rate(amount.saturating_mul(2)),
        };
        format!(
            "That is `{key}` of class `{name}`, which is {}{origin}. To raise it: {}",
            format_amount(key, amount),
            self.command(name, &format!("{key}={doubled}"))
        )
    }

    fn is_in_each(&self, parent: &str, key: &str, amount: u64) -> bool {
        let each = self
            .readout
            .classes
            .get(parent)
            .and_then(|it| it.each.as_ref());
        each.is_some_and(|each| each.limits.get(key) == Some(&amount))
    }

    /// The weight that matters is on the level at which the siblings took most.
    fn remedy_for_share(&self) -> String {
        if self.readout.policy == "fifo" {
            return "The `policy` is `fifo`, which ignores weights; choose `fair` in the class file.".to_owned();
        }
        let taken_by_siblings = |(name, class): &(&str, &ClassReadout)| {
            let above = class.parent.as_deref().and_then(|it| self.times.get(it));
            above.unwrap_or(&self.all_time) - self.times[name]
        };
        let levels = self.readout.lineage(self.name);
        let (name, class) = (levels
            .max_by(|a, b| taken_by_siblings(a).total_cmp(&taken_by_siblings(b))))
        .expect("a class is in its own lineage");
        let taken_by_children = self.times[self.name] - self.done.device_seconds;
        if taken_by_children > taken_by_siblings(&(name, class)) {
            return "Its own calls count as one of its children; lower the `weight` of those, or give the calls a child of their own.".to_owned();
        }
        let weight = class.weight;
        match (2 * u64::from(weight)).min(MAX_WEIGHT) {
            more if more > weight.into() => format!(
                "The `weight` of class `{name}` is {weight}. To raise it: {}",
                self.command(name, &format!("weight={more}"))
            ),
            _ => format!(
                "The `weight` of class `{name}` is the highest; lower that of the others, or give them a `limit`."
            ),
        }
    }

    fn command(&self, class: &str, setting: &str) -> String {
        let words = ["qosfs", "set", self.directory, class, setting].map(shell_word);
        words.join(" ")
    }
}

fn shell_word(word: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "/._-=@:+,".contains(c);
    match word.chars().all(is_plain) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}
