//! Counts the closes that are under way. A program's `close` returns before the daemon's, and
//! until then the file keeps its space, its locks and, on NFS, a name.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::config::ClassId;

const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Closes {
    under_way: Mutex<HashMap<ClassId, usize, foldhash::fast::RandomState>>,
    one_ended: Condvar,
    ended: AtomicU64,
}

impl Closes {
    pub fn begin(&self, class: ClassId) {
        *self.under_way.lock().entry(class).or_default() += 1;
    }

    pub fn end(&self, class: ClassId) {
        self.ended.fetch_add(1, SeqCst);
        let mut under_way = self.under_way.lock();
        if let Some(count @ 2..) = under_way.remove(&class) {
            under_way.insert(class, count - 1);
        }
        self.one_ended.notify_all();
    }

    pub fn ended(&self) -> u64 {
        self.ended.load(SeqCst)
    }

    /// Blocks for a moment while `class`, or with `None` any class, has a close under way.
    pub fn wait(&self, class: Option<ClassId>) {
        let is_busy = |under_way: &mut HashMap<_, _, _>| {
            class.map_or(!under_way.is_empty(), |class| {
                under_way.contains_key(&class)
            })
        };
        (self.one_ended).wait_while_for(&mut self.under_way.lock(), is_busy, LONGEST_WAIT);
    }
}
