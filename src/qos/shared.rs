//! What the schedulers of one volume have in common.

/// Made once for a volume, and given to the scheduler of each of its devices.
#[derive(Clone, Default)]
pub struct Shared {}
