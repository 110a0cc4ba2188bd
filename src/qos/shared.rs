//! What the schedulers of one volume have in common.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::Policy;
use super::policy::checked::Checked;
use super::policy::{htb, obis};
use crate::runtime::Nanos;

type MakePolicy = dyn Fn() -> Box<dyn Policy> + Send + Sync;

/// Made once for a volume, and given to the scheduler of each of its devices.
///
/// Weights need no state in common. Rates do, because they are promised for the whole volume.
#[derive(Clone, Default)]
pub struct Shared {
    make_policy: Option<Arc<MakePolicy>>,
    policy_fault: Arc<OnceLock<String>>,
    states: Arc<Mutex<Vec<Arc<dyn Any + Send + Sync>>>>,
}

impl Shared {
    /// Each device gets a policy from `make`, whichever one the class file names.
    pub fn with_policy(make: impl Fn() -> Box<dyn Policy> + Send + Sync + 'static) -> Self {
        Self {
            make_policy: Some(Arc::new(make)),
            ..Self::default()
        }
    }

    /// What a policy from [`Shared::with_policy`] has done wrong, if anything.
    pub(crate) fn policy_fault(&self) -> Option<&str> {
        self.policy_fault.get().map(String::as_str)
    }

    /// The name of the mode that `obis` is in.
    pub(crate) fn obis_mode(&self, now: Nanos) -> &'static str {
        self.state::<obis::Volume>().lock().mode(now).name()
    }

    /// The rate of the root bucket of `htb`.
    pub(crate) fn htb_bytes_per_second(&self) -> u64 {
        self.state::<htb::Root>().lock().bytes_per_second()
    }

    pub(super) fn custom_policy(&self) -> Option<Box<dyn Policy>> {
        let make = self.make_policy.as_deref()?;
        Some(Box::new(Checked::new(make, self.policy_fault.clone())))
    }

    /// The volume's one value of type `T`.
    pub(super) fn state<T: Default + Send + 'static>(&self) -> Arc<Mutex<T>> {
        let mut states = self.states.lock();
        let existing = states
            .iter()
            .find_map(|state| state.clone().downcast().ok());
        existing.unwrap_or_else(|| {
            let state = Arc::new(Mutex::new(T::default()));
            states.push(state.clone());
            state
        })
    }
}
