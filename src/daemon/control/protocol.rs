//! What goes through the control file.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::classify::Inquiry;
use crate::stats::VERSION;

/// The most that an ioctl's number can announce on every architecture.
pub const MAX_REQUEST_BYTES: usize = (1 << 13) - 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Sync,
    SyncForUnmount,
    CheckRemount(RemountWishes),
    CompleteRemount,
    Scrub,
    Defragment {
        inode: u64,
        all: bool,
    },
    Assign {
        inode: u64,
        class: String,
        from: Option<String>,
    },
    TakeSnapshot {
        name: String,
    },
    DeleteSnapshot {
        name: String,
    },
    ListSnapshots,
    Reload,
    AddDevice {
        device: String,
        fast: bool,
        image_bytes: Option<u64>,
        force: bool,
    },
    RemoveDevice {
        device: String,
    },
    Grow,
    Which {
        pid: u32,
        path: Option<Vec<u8>>,
    },
    Run {
        class: String,
    },
    Reserve {
        class: String,
        bytes_per_second: u64,
        nanos: Option<u64>,
    },
    Release {
        class: String,
    },
    Set {
        class: String,
        keys: Vec<(String, String)>,
        nanos: Option<u64>,
    },
    Unset {
        class: String,
        keys: Vec<String>,
    },
    Config,
    ClassesOf(Inquiry),
}

/// What a remount asks for that only the daemon can judge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RemountWishes {
    pub writable: bool,
    pub discard: Option<bool>,
    pub recheck: Option<u64>,
    pub class_file: Option<PathBuf>,
    pub devices: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    Progress(Progress),
    Done(serde_json::Value),
    Failed(String),
}

impl Message {
    pub fn to_line(&self) -> String {
        serde_json::to_string(self).expect("every key in a message is a string")
    }
}

impl Request {
    /// Whether users other than root and the mount's owner may ask this.
    pub fn is_open_to_all(&self) -> bool {
        matches!(
            self,
            Self::Sync
                | Self::ListSnapshots
                | Self::Which { .. }
                | Self::Run { .. }
                | Self::ClassesOf(_)
        )
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(bytes).map_err(|error| {
            format!("the daemon, version {VERSION}, does not understand the request: {error}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    fn examples() -> Vec<Request> {
        vec![
            Request::Sync,
            Request::Scrub,
            Request::Defragment {
                inode: 7,
                all: false,
            },
            Request::Reload,
            Request::AddDevice {
                device: "/dev/b".into(),
                fast: true,
                image_bytes: Some(1),
                force: false,
            },
            Request::RemoveDevice {
                device: "/dev/b".into(),
            },
            Request::Grow,
            Request::Which {
                pid: 1,
                path: Some(b"/a".into()),
            },
            Request::Run { class: "a".into() },
            Request::Reserve {
                class: "a".into(),
                bytes_per_second: 1,
                nanos: Some(2),
            },
            Request::Release { class: "a".into() },
            Request::Set {
                class: "a".into(),
                keys: vec![("weight".into(), "1".into())],
                nanos: None,
            },
            Request::Unset {
                class: "a".into(),
                keys: vec!["weight".into()],
            },
            Request::Config,
            Request::ClassesOf(Inquiry::Process(1)),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 4000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_damaged_request_is_refused_or_means_what_it_says(
            request in select(examples()),
            edits in prop::collection::vec((any::<Index>(), 0..3usize, any::<Vec<u8>>()), 0..3),
        ) {
            let mut bytes = serde_json::to_vec(&request).unwrap();
            prop_assert_eq!(Request::parse(&bytes), Ok(request));
            for (place, removed, inserted) in edits {
                let start = place.index(bytes.len() + 1);
                let end = bytes.len().min(start + removed);
                bytes.splice(start..end, inserted.into_iter().take(2));
            }
            match Request::parse(&bytes) {
                Ok(parsed) => {
                    let again = Request::parse(&serde_json::to_vec(&parsed).unwrap());
                    prop_assert_eq!(again, Ok(parsed));
                }
                Err(cause) => prop_assert!(cause.contains("does not understand")),
            }
        }
    }

    #[test]
    fn deep_nesting_is_refused() {
        for opening in ["[", "{\"sync\":"] {
            let request = opening.repeat(MAX_REQUEST_BYTES / opening.len());
            assert!(Request::parse(request.as_bytes()).is_err());
        }
    }
}
