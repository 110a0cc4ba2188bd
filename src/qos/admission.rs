//! Additive admission control: what reservations and the rates of open files book of the capacity.

use crate::config::{ClassId, Config, PolicyKind, Rates, format_rate, printable};
use crate::device::{BLOCK_BYTES, Profile};
use crate::runtime::SECOND;

const RUN_PROFILE: &str =
    "set `capacity` under [scheduler], or for a volume run `qosfs profile` while it is unmounted";

/// A volume's capacity, and how its classes book it.
#[derive(Clone, Copy)]
pub struct Ledger<'a> {
    pub config: &'a Config,
    pub profile: Option<Profile>,
    /// The bytes per second of each open file whose rate is booked.
    pub files: &'a [(ClassId, u64)],
}

impl Ledger<'_> {
    pub fn capacity(&self) -> Option<u64> {
        let measured = self
            .profile
            .map(|profile| profile.capacity_bytes_per_second);
        self.config.scheduler.capacity_bytes_per_second.or(measured)
    }

    /// What `rates` takes of the capacity. An operation takes the part of the device's time that the
    /// profile found for a small request; without a profile, it counts as one block.
    pub fn bytes_per_second(&self, rates: &Rates) -> u64 {
        let both = |total: Option<u64>, read: Option<u64>, write: Option<u64>| {
            total
                .unwrap_or(0)
                .max(read.unwrap_or(0).saturating_add(write.unwrap_or(0)))
        };
        let per_operation = match self.profile.zip(self.capacity()) {
            Some((profile, capacity)) => {
                capacity as f64 * profile.request_nanos as f64 / SECOND as f64
            }
            None => BLOCK_BYTES as f64,
        };
        let operations = both(
            rates.operations,
            rates.read_operations,
            rates.write_operations,
        );
        both(rates.bytes, rates.read_bytes, rates.write_bytes)
            .max((operations as f64 * per_operation) as u64)
    }

    /// The reservations and files under a class come out of its own reservation, as far as that goes.
    pub fn booked(&self) -> u64 {
        let mut under = vec![0u64; self.config.classes.len()];
        for (class, rate) in self.files {
            under[class.index()] = under[class.index()].saturating_add(*rate);
        }
        let mut classes: Vec<_> = self
            .config
            .classes_by_id()
            .filter(|(_, class)| !class.retired)
            .collect();
        classes.sort_by_cached_key(|(id, _)| std::cmp::Reverse(self.config.lineage(*id).count()));
        let mut total = 0u64;
        for (id, class) in classes {
            let booked = under[id.index()].max(self.bytes_per_second(&class.reserve));
            let sum = class
                .parent
                .map_or(&mut total, |parent| &mut under[parent.index()]);
            *sum = sum.saturating_add(booked);
        }
        total
    }

    /// Says so if the policy cannot work for want of a capacity, whatever the kind of admission.
    pub fn check_policy(&self) -> Result<(), String> {
        if self.config.scheduler.policy == PolicyKind::Htb && self.capacity().is_none() {
            return Err(format!(
                "the policy htb needs the volume's capacity; {RUN_PROFILE}"
            ));
        }
        Ok(())
    }

    /// Says why the reservations of the class file do not fit, naming the first that does not.
    pub fn check_classes(&self) -> Result<(), String> {
        if !self.config.scheduler.policy.keeps_rates()
            || self.booked() <= self.capacity().unwrap_or(0)
        {
            return Ok(());
        }
        let only_first = |count: usize| {
            let mut config = Config {
                rules: Vec::new(),
                ..self.config.clone()
            };
            config.classes[count..]
                .iter_mut()
                .for_each(|class| class.reserve = Rates::default());
            config
        };
        let fits = |count: &usize| {
            let config = &only_first(*count);
            Ledger { config, ..*self }.booked() <= self.capacity().unwrap_or(0)
        };
        let counts: Vec<usize> = (1..=self.config.classes.len()).collect();
        let fitting = counts.partition_point(fits);
        let class = &self.config.classes[fitting];
        let before = Ledger {
            config: &only_first(fitting),
            ..*self
        };
        let who = format!("class `{}`", printable(&class.name));
        Err(before.refusal(&who, self.bytes_per_second(&class.reserve)))
    }

    /// Says why the step from this ledger to `after`, by which `who` gets `asked`, does not fit.
    pub fn check_step(&self, after: &Self, who: &str, asked: u64) -> Result<(), String> {
        let is_within = after.booked() <= self.capacity().unwrap_or(0).max(self.booked());
        if is_within {
            Ok(())
        } else {
            Err(self.refusal(who, asked))
        }
    }

    fn refusal(&self, who: &str, asked: u64) -> String {
        let asked = format_rate(asked);
        let Some(capacity) = self.capacity() else {
            return format!(
                "{who} asks for {asked}, but the volume's capacity is not known; {RUN_PROFILE}"
            );
        };
        let booked = self.booked();
        let [capacity, booked, free] =
            [capacity, booked, capacity.saturating_sub(booked)].map(format_rate);
        format!(
            "{who} asks for {asked}, but {booked} of the capacity of {capacity} is booked and {free} is free; \
             ask for less, release another reservation, or set `admission = \"advise\"`"
        )
    }
}
