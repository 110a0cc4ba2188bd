//! What the schedulers of one volume have in common.

use std::sync::{Arc, OnceLock};

use super::Policy;
use super::policy::checked::Checked;
use super::policy::{self, VolumeWide, htb, obis};
use crate::config::PolicyKind;
use crate::runtime::Nanos;

type MakePolicy = dyn Fn() -> Box<dyn Policy> + Send + Sync;

/// Made once for a volume, and given to the scheduler of each of its devices.
#[derive(Clone, Default)]
pub struct Scheduling {
    make_policy: Option<Arc<MakePolicy>>,
    policy_fault: Arc<OnceLock<String>>,
    volume_wide: VolumeWide,
}

impl Scheduling {
    /// Each device gets a policy from `make`, whichever one the class file names.
    pub fn with_policy(make: impl Fn() -> Box<dyn Policy> + Send + Sync + 'static) -> Self {
        Self {
            make_policy: Some(Arc::new(make)),
            ..Self::default()
        }
    }

    /// What a policy from [`Scheduling::with_policy`] has done wrong, if anything.
    pub(crate) fn policy_fault(&self) -> Option<&str> {
        self.policy_fault.get().map(String::as_str)
    }

    /// The name of the mode that `obis` is in.
    pub(crate) fn obis_mode(&self, now: Nanos) -> &'static str {
        self.volume_wide
            .state::<obis::Overview>()
            .lock()
            .mode(now)
            .name()
    }

    /// The rate of the root bucket of `htb`.
    pub(crate) fn htb_bytes_per_second(&self) -> u64 {
        self.volume_wide
            .state::<htb::Root>()
            .lock()
            .bytes_per_second()
    }

    pub(super) fn built_in_policy(&self, kind: PolicyKind) -> Box<dyn Policy> {
        policy::built_in(kind, &self.volume_wide)
    }

    pub(super) fn custom_policy(&self) -> Option<Box<dyn Policy>> {
        let make = self.make_policy.as_deref()?;
        Some(Box::new(Checked::new(make, self.policy_fault.clone())))
    }
}
