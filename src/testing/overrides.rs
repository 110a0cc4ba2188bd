//! `qosfs set` and `qosfs unset`, with no daemon.

use std::sync::Arc;

use crate::governor::{Governor, Refused, Ruling};
use crate::runtime::Nanos;

/// `settings` are written as on the command line.
pub fn set(governor: &Arc<Governor>, class: &str, settings: &str, span: Option<Nanos>) -> Ruling {
    let pairs = settings.split(' ').map(|it| it.split_once('=').unwrap());
    let keys: Vec<_> = pairs
        .map(|(key, value)| (key.into(), value.into()))
        .collect();
    governor.set(
        &governor.config().target(class).map_err(Refused)?,
        &keys,
        span,
    )
}

pub fn unset(governor: &Arc<Governor>, class: &str, keys: &str) -> Ruling {
    let keys: Vec<_> = keys.split_whitespace().map(str::to_owned).collect();
    governor.unset(&governor.config().target(class).map_err(Refused)?, &keys)
}
