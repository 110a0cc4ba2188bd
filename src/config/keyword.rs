//! The values that are one word out of a few, in any letter case.

use std::fmt;
use std::str::FromStr;

use super::error::suggestion;
use super::{Admission, By, CostKind, IoClass, PolicyKind, Tier};

macro_rules! keywords {
    ($kind:ident, $what:literal, $($word:literal => $variant:ident),+) => {
        impl FromStr for $kind {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text.trim().to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(format!("unknown {} `{text}`; {}", $what, suggestion(text, [$($word),+]))),
                }
            }
        }

        impl fmt::Display for $kind {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(match self {
                    $(Self::$variant => $word,)+
                })
            }
        }
    };
}

keywords!(PolicyKind, "policy",
    "fair" => Fair, "wrr" => Wrr, "htb" => Htb, "obis" => Obis, "reward" => Reward, "fifo" => Fifo);
keywords!(CostKind, "cost", "time" => Time, "bytes" => Bytes, "requests" => Requests);
keywords!(Admission, "kind of admission", "enforce" => Enforce, "advise" => Advise);
keywords!(By, "kind of child", "user" => User, "group" => Group, "cgroup" => Cgroup);
keywords!(Tier, "tier", "fast" => Fast, "slow" => Slow);
keywords!(IoClass, "I/O scheduling class",
    "none" => None, "realtime" => Realtime, "best-effort" => BestEffort, "idle" => Idle);
