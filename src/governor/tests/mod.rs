mod children;
mod file_rates;
mod overrides;

use super::membership::SWEEP_INTERVAL;
use super::*;
use crate::config::Member;
use crate::runtime::{Nanos, SECOND};
use crate::testing::overrides::{set, unset};

const MB: u64 = 1_000_000;

struct Rig {
    runtime: Runtime,
    governor: Arc<Governor>,
}

fn class_file(classes: &str) -> Arc<Config> {
    Arc::new(Config::parse(format!("scheduler.capacity = '10MB/s'\n{classes}")).unwrap())
}

impl Rig {
    /// With a capacity of 10 MB/s.
    fn new() -> Self {
        Self::with("[class.other]")
    }

    fn with(classes: &str) -> Self {
        let runtime = Runtime::simulated(1);
        let governor = Governor::new(&runtime, class_file(classes));
        governor.start(None).unwrap();
        Self { runtime, governor }
    }

    fn set(&self, class: &str, settings: &str) -> Result<Vec<String>, String> {
        set(&self.governor, class, settings, None).map_err(|refused| refused.0)
    }

    fn unset(&self, class: &str, keys: &str) -> Result<Vec<String>, String> {
        unset(&self.governor, class, keys).map_err(|refused| refused.0)
    }

    fn reload(&self, classes: &str) -> Result<Vec<String>, String> {
        (self.governor.reconfigure(class_file(classes))).map_err(|refused| refused.0)
    }

    /// The pass of the child of the user `uid` in the class `people`.
    fn child(&self, uid: u32) -> Pass {
        let parent = self.governor.config().class_named("people").unwrap();
        Pass::of(self.governor.child_for(parent, &Member::User(uid), None))
    }

    /// Gives the seconds for which the write waited.
    fn write(&self, pass: &Pass, bytes: u64) -> f64 {
        let began = self.runtime.now();
        let admitted = self.governor.admit(pass, 1, Work::Write, || bytes);
        self.runtime.block_on(admitted).unwrap().finish(bytes);
        crate::stats::seconds(self.runtime.now() - began)
    }

    fn limit(&self, class: &str) -> Option<u64> {
        Some(self.readout().classes[class].limits.get("limit")? / MB)
    }

    fn run(&self, span: Nanos) {
        self.runtime.block_on(self.runtime.sleep(span));
    }

    /// Asks for a read rate through the open that has `bookings`, and says whether it is admitted.
    fn books(&self, file: u64, rate: &str, bookings: &Bookings) -> bool {
        let asking = Cow::Owned(Pass {
            read_rate: Some(rate.parse().unwrap()),
            ..Pass::default()
        });
        let pass = self
            .governor
            .book_rate(asking, file, Direction::Read, bookings);
        pass.read_rate.is_some()
    }

    fn readout(&self) -> Readout {
        self.governor.readout(Vec::new(), None)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.shut_down();
    }
}
