//! A policy that breaks the rules gets an error, and costs no data.

use qosfs::policy::{Choice, ClassId, Load, Policy, Queued, Served};
use qosfs::{Options, Pass};

use crate::Image;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    HoldsForUnknownClass,
    ServesTwice,
    PanicsInPush,
    PanicsInPop,
    PanicsInServed,
    LosesRequests,
    WaitsForEver,
    WaitsForThePast,
}

struct Faulty {
    fault: Fault,
    requests: Vec<Queued>,
    last_served: Option<Queued>,
}

impl Policy for Faulty {
    fn push(&mut self, _now: u64, request: Queued) {
        assert_ne!(self.fault, Fault::PanicsInPush);
        if self.fault != Fault::LosesRequests {
            self.requests.push(request);
        }
    }

    fn pop(&mut self, _now: u64, _load: &Load<'_>) -> Choice {
        match self.fault {
            Fault::HoldsForUnknownClass => Choice::HoldFor {
                class: ClassId(999),
                until: 0,
            },
            Fault::PanicsInPop => panic!("on purpose"),
            Fault::WaitsForEver => Choice::WaitUntil(u64::MAX),
            Fault::WaitsForThePast => Choice::WaitUntil(0),
            _ => {
                let again = self
                    .last_served
                    .filter(|_| self.fault == Fault::ServesTwice);
                self.last_served = again.or_else(|| self.requests.pop());
                self.last_served.map_or(Choice::Nothing, Choice::Serve)
            }
        }
    }

    fn served(&mut self, _now: u64, _served: &Served<'_>, _load: &Load<'_>) {
        assert!(self.fault != Fault::PanicsInServed || self.last_served.is_none());
    }

    fn drain(&mut self) -> Vec<Queued> {
        Vec::new()
    }
}

fn is_reported_and_costs_no_data(fault: Fault, phrase: &str) {
    let (image, pass, data) = (Image::new(), &Pass::default(), vec![7; 3 << 20]);
    let volume = image.open_with(&Options::default().policy(move || Faulty {
        fault,
        requests: Vec::new(),
        last_served: None,
    }));
    let file = volume.create_file(pass, "/f").unwrap();
    file.write_at(pass, &data, 0).unwrap();
    let synced = file.sync(pass);
    drop(file);
    for outcome in [synced, volume.close()] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(phrase), "{fault:?}: {message}");
    }
    let (volume, mut found) = (image.open(), vec![0; data.len()]);
    let file = volume.open_file(pass, "/f").unwrap();
    file.read_at(pass, &mut found, 0).unwrap();
    assert!(found == data, "{fault:?}");
}

#[test]
fn a_policy_that_gives_a_wrong_answer_or_panics() {
    is_reported_and_costs_no_data(Fault::HoldsForUnknownClass, "class 999");
    is_reported_and_costs_no_data(Fault::ServesTwice, "twice");
    is_reported_and_costs_no_data(Fault::PanicsInPush, "`push`");
    is_reported_and_costs_no_data(Fault::PanicsInPop, "`pop`");
    is_reported_and_costs_no_data(Fault::PanicsInServed, "`served`");
}

#[test]
fn a_policy_that_would_never_serve_a_request() {
    std::thread::scope(|scope| {
        for fault in [
            Fault::LosesRequests,
            Fault::WaitsForEver,
            Fault::WaitsForThePast,
        ] {
            scope.spawn(move || is_reported_and_costs_no_data(fault, "idle device"));
        }
    });
}
