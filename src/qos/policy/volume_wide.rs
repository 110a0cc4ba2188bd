//! What the instances of a policy on all of a volume's devices have in common.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// Holds one value of each type that a policy asks for.
///
/// Weights need no state in common. Rates do, because they are promised for the whole volume.
#[derive(Clone, Default)]
pub struct VolumeWide(Arc<Mutex<Vec<Arc<dyn Any + Send + Sync>>>>);

impl VolumeWide {
    /// The volume's one value of type `T`, which is made at the first call.
    pub fn state<T: Default + Send + 'static>(&self) -> Arc<Mutex<T>> {
        let mut states = self.0.lock();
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
