//! Puts a class file and reservations in force, and reports how the classes fare.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::pool::Disk;
use super::{Error, Result, Store};
use crate::config::{ClassId, Config, PolicyKind};
use crate::runtime::Nanos;
use crate::stats::{Snapshot, SpaceSnapshot};
use crate::throttle::{Admitted, Booking, Pass, RatedFile, Reservations, Throttle};

/// While it lives, `htb` and `obis` give way to `fair`, which leaves no device idle.
pub(super) struct Uncapped<'a>(&'a Store);

impl Drop for Uncapped<'_> {
    fn drop(&mut self) {
        let config = self.0.config.write();
        self.0.unmounts.fetch_sub(1, SeqCst);
        self.0.configure_devices(&config);
    }
}

impl Store {
    /// Changes nothing if the reservations are refused. Gives what `admission = "advise"` let pass.
    pub fn reconfigure(&self, config: Arc<Config>) -> Result<Option<String>> {
        self.change_classes(|reservations| reservations.load(config))
    }

    /// Puts a floor under a class, for `span` or until it is released. Gives a warning as
    /// [`Store::reconfigure`] does.
    pub fn reserve_rate(
        &self,
        class: &str,
        bytes_per_second: u64,
        span: Option<Nanos>,
    ) -> Result<Option<String>> {
        let expires_at = span.map(|span| self.runtime.now().saturating_add(span));
        self.change_classes(|all| all.reserve(class, bytes_per_second, expires_at))
    }

    pub fn release_rate(&self, class: &str) -> Result<()> {
        self.change_classes(|reservations| reservations.release(class))
            .map(drop)
    }

    /// Whether the class has no requests, dirty data or deletes outstanding.
    pub fn is_idle(&self, class: ClassId) -> bool {
        self.stats.class(class).is_idle() && !self.reaper.works_for(class)
    }

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    /// Waits until the class has made up for the writes that passed its limits as debt.
    pub async fn repay(&self, pass: &Pass) -> Result<()> {
        Ok(self.throttle.repay(pass).await?)
    }

    pub fn book(&self, file: RatedFile) -> Booking {
        self.reservations.book(file)
    }

    pub fn snapshot(&self) -> Snapshot {
        let (config, now) = (self.config(), self.runtime.now());
        let mut snapshot =
            Snapshot::take(&self.stats, &config, now, self.devices(), self.failure());
        self.reservations.report(&mut snapshot);
        snapshot.format = Some(self.format.number());
        let usage = self.usage();
        snapshot.space = Some(SpaceSnapshot {
            size_bytes: usage.total_bytes,
            used_bytes: usage.total_bytes.saturating_sub(usage.available_bytes),
            available_bytes: usage.available_bytes,
        });
        let scheduling = &self.options.scheduling;
        match config.scheduler.policy {
            PolicyKind::Obis => snapshot.mode = Some(scheduling.obis_mode(now).to_owned()),
            PolicyKind::Htb => {
                snapshot.root_bytes_per_second = Some(scheduling.htb_bytes_per_second())
            }
            _ => {}
        }
        snapshot
    }

    pub(super) fn uncap_devices(&self) -> Uncapped<'_> {
        let config = self.config.write();
        self.unmounts.fetch_add(1, SeqCst);
        self.configure_devices(&config);
        Uncapped(self)
    }

    /// No reload can come between the disk's getting the classes and its first request.
    pub(super) fn add_to_pool(&self, disk: Disk) {
        let config = self.config.write();
        disk.dispatcher.reconfigure(&config);
        self.pool
            .change(|disks| drop(disks.insert(disk.member.id, disk)));
    }

    /// Hold the lock of `config`: a scheduler with an older one would lack classes that are in use.
    fn configure_devices(&self, config: &Config) {
        let is_capped = matches!(config.scheduler.policy, PolicyKind::Htb | PolicyKind::Obis);
        if is_capped && self.unmounts.load(SeqCst) > 0 {
            let mut uncapped = config.clone();
            uncapped.scheduler.policy = PolicyKind::Fair;
            return self.pool.reconfigure(&uncapped);
        }
        self.pool.reconfigure(config);
    }

    fn change_classes(
        &self,
        change: impl FnOnce(&Reservations) -> std::result::Result<Admitted, String>,
    ) -> Result<Option<String>> {
        let mut current = self.config.write();
        let Admitted { config, warning } = change(&self.reservations).map_err(Error::Unusable)?;
        self.throttle.reconfigure(&config);
        self.configure_devices(&config);
        *current = config;
        let volume = Arc::downgrade(&self.0);
        self.reservations.at_next_expiry(move || {
            let expire = |volume| Store(volume).change_classes(Reservations::expire);
            drop(volume.upgrade().map(expire));
        });
        drop(current);
        self.review_tiers();
        self.fit_node_cache();
        Ok(warning)
    }
}
