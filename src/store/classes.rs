//! Hands the mount's calls about classes to the governor.

use std::sync::Arc;

use super::{Error, OpenOptions, Result, Store};
use crate::config::{ClassId, Config};
use crate::device::Device;
use crate::governor::{Governor, Refused, Verdict};
use crate::runtime::{Nanos, Runtime};
use crate::throttle::{Pass, Throttle};

impl From<Refused> for Error {
    fn from(refused: Refused) -> Self {
        Self::Unusable(refused.0)
    }
}

impl Store {
    pub async fn open(
        runtime: &Runtime,
        devices: Vec<Arc<dyn Device>>,
        config: Arc<Config>,
        options: OpenOptions,
    ) -> Result<Self> {
        Self::open_under(Governor::new(runtime, config), devices, options).await
    }

    pub fn config(&self) -> Arc<Config> {
        self.governor().config()
    }

    pub fn reconfigure(&self, config: Arc<Config>) -> Verdict {
        self.governor().reconfigure(config)
    }

    pub fn reserve_rate(&self, class: &str, rate: u64, span: Option<Nanos>) -> Verdict {
        self.governor().reserve_rate(class, rate, span)
    }

    pub fn release_rate(&self, class: &str) -> Result<()> {
        Ok(self.governor().release_rate(class)?)
    }

    pub fn is_idle(&self, class: ClassId) -> bool {
        self.governor().is_idle(class)
    }

    pub fn throttle(&self) -> &Throttle {
        self.governor().throttle()
    }

    pub fn lift_limits(&self) {
        self.governor().lift_limits();
    }

    pub async fn repay(&self, pass: &Pass) -> Result<()> {
        Ok(self.governor().repay(pass).await?)
    }
}
