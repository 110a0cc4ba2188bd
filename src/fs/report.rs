//! What a check or a scrub has found.

use serde::{Deserialize, Serialize};

use crate::store::{Problem, Repair};

/// A problem, with the path of the file that it concerns.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub text: String,
    pub repair: Repair,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub repaired: Vec<Finding>,
    pub remaining: Vec<Finding>,
    pub files: u64,
    /// The number of the volume's format.
    pub format: Option<u32>,
    /// Devices that were named, and are not part of the volume.
    pub left_alone: Vec<String>,
}

impl Finding {
    pub(super) fn new(subject: Option<String>, problem: Problem) -> Self {
        let subject = subject.map_or(String::new(), |subject| subject + ": ");
        Self {
            text: subject + &problem.what,
            repair: problem.repair,
        }
    }
}
