//! Linux 6.15 can be set to abort a whole mount when one of its requests takes too long.

use super::own_proc;
use crate::runtime::{Nanos, SECOND};

/// The kernel raises a shorter timeout to this.
const SHORTEST_SECONDS: u64 = 15;

/// For how long a limit may hold a request. The rest of the time is for the devices.
///
/// The kernel reads its settings once, at the mount. fuser cannot ask it for another timeout.
pub fn longest_wait() -> Option<Nanos> {
    let seconds_of = |name: &'static str| {
        let text = own_proc::read_to_string(&format!("sys/fs/fuse/{name}")).ok()?;
        let seconds = text.trim().parse::<u64>().ok().filter(|it| *it > 0)?;
        Some((seconds.max(SHORTEST_SECONDS), name))
    };
    let settings = ["default_request_timeout", "max_request_timeout"];
    let (seconds, name) = settings.into_iter().filter_map(seconds_of).min()?;
    let longest_seconds = seconds / 2;
    log::warn!(
        "the kernel aborts the mount if a request takes {seconds} s (fs.fuse.{name}), so limits \
         hold none for more than {longest_seconds} s"
    );
    Some(longest_seconds * SECOND)
}
