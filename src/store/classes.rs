//! Puts a class file and reservations in force, and reports how the classes fare.

use std::sync::Arc;

use super::{Error, Result, Store};
use crate::config::{Config, PolicyKind};
use crate::runtime::Nanos;
use crate::stats::Snapshot;
use crate::throttle::{Admitted, Booking, RatedFile, Reservations};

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
        let warning =
            self.change_classes(|all| all.reserve(class, bytes_per_second, expires_at))?;
        if let Some(due) = expires_at {
            let volume = Arc::downgrade(&self.0);
            let runtime = self.runtime.clone();
            let expiry = async move {
                runtime.sleep_until(due).await;
                volume
                    .upgrade()
                    .map(|volume| Store(volume).change_classes(Reservations::expire))
            };
            self.runtime.spawn(expiry).detach();
        }
        Ok(warning)
    }

    pub fn release_rate(&self, class: &str) -> Result<()> {
        self.change_classes(|reservations| reservations.release(class))
            .map(drop)
    }

    pub fn book(&self, file: RatedFile) -> Booking {
        self.reservations.book(file)
    }

    pub fn snapshot(&self) -> Snapshot {
        let (config, now) = (self.config(), self.runtime.now());
        let mut snapshot =
            Snapshot::take(&self.stats, &config, now, self.devices(), self.failure());
        self.reservations.report(&mut snapshot);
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

    fn change_classes(
        &self,
        change: impl FnOnce(&Reservations) -> std::result::Result<Admitted, String>,
    ) -> Result<Option<String>> {
        let mut current = self.config.write();
        let Admitted { config, warning } = change(&self.reservations).map_err(Error::Unusable)?;
        self.throttle.reconfigure(&config);
        self.pool.reconfigure(&config);
        *current = config;
        drop(current);
        self.review_tiers();
        self.fit_node_cache();
        Ok(warning)
    }
}
