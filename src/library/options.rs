//! How to open a volume.

use std::sync::Arc;

use crate::qos::{Policy, Scheduling};

/// How [`Volume::open`](crate::Volume::open) opens a volume. By default it is writable and has
/// only the built-in classes.
#[derive(Clone, Default)]
pub struct Options {
    pub(super) class_file: Vec<u8>,
    pub(super) read_only: bool,
    make_policy: Option<Arc<dyn Fn() -> Box<dyn Policy> + Send + Sync>>,
}

impl Options {
    /// The contents of a class file. Its rules play no part, since each call names its class.
    pub fn class_file(mut self, contents: impl Into<Vec<u8>>) -> Self {
        self.class_file = contents.into();
        self
    }

    /// Writes nothing to the devices, and refuses every change.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Gives each device a policy from `make`, whichever one the class file names.
    pub fn policy<P: Policy + 'static>(
        mut self,
        make: impl Fn() -> P + Send + Sync + 'static,
    ) -> Self {
        self.make_policy = Some(Arc::new(move || Box::new(make())));
        self
    }

    /// A new one for each volume, however often these options are used.
    pub(super) fn scheduling(&self) -> Scheduling {
        match self.make_policy.clone() {
            Some(make) => Scheduling::with_policy(move || make()),
            None => Scheduling::default(),
        }
    }
}
