//! The names of users and groups, for the automatic children that are called after them.
//!
//! A directory server may be slow, or may itself need the mount. So no call waits long for a name,
//! and none waits for a look-up that another has begun. A child goes by its number meanwhile.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::procfs::SlowReader;
use crate::config::Member;
use crate::runtime::{Nanos, Runtime, SECOND};

const MAX_KEPT: usize = 8192;
const FRESH_FOR: Nanos = 300 * SECOND;

/// The name of each member's account, if it has one, and when it was last asked for.
type Names = LruCache<Member, (Option<Arc<str>>, Nanos)>;

pub struct Accounts {
    runtime: Runtime,
    /// Not the one for `/proc`, which a server that hangs must not hold up.
    reader: SlowReader,
    names: Arc<Mutex<Names>>,
}

impl Accounts {
    pub fn new(runtime: Runtime) -> Self {
        Self {
            reader: SlowReader::new(runtime.clone()),
            runtime,
            names: Arc::new(Mutex::new(LruCache::new(MAX_KEPT))),
        }
    }

    /// What is known, without waiting.
    pub fn name(&self, member: &Member) -> Option<Arc<str>> {
        self.names.lock().get(member)?.0.clone()
    }

    pub async fn learn(&self, member: Member) {
        let now = self.runtime.now();
        {
            let mut names = self.names.lock();
            let (name, asked_at) = names.get(&member).cloned().unzip();
            if matches!(member, Member::Cgroup(_))
                || asked_at.is_some_and(|at| now < at + FRESH_FOR)
            {
                return;
            }
            names.insert(member.clone(), (name.flatten(), now));
        }
        let names = self.names.clone();
        // An answer that comes too late is still kept. With none, the old name stays.
        let look_up = move || {
            if let Some(name) = member.account() {
                names.lock().insert(member, (Some(name.into()), now));
            }
        };
        self.reader.run(look_up).await;
    }
}
