//! Leads callers to their automatic children, and drops the children that nothing uses or owes.

use std::collections::HashMap;
use std::sync::Arc;

use super::Governor;
use crate::config::{ClassId, Member};
use crate::runtime::{Nanos, SECOND};

pub const SWEEP_INTERVAL: Nanos = 10 * SECOND;

impl Governor {
    /// The class for `member` below `parent`: its automatic child, or for lack of room the parent.
    /// The child stays the member's for a minute at least. `account` names a user or a group.
    pub fn child_for(
        self: &Arc<Self>,
        parent: ClassId,
        member: &Member,
        account: Option<&str>,
    ) -> ClassId {
        let class = self
            .children
            .join(self.runtime.now(), parent, member, account);
        self.keep_sweeping();
        class
    }

    /// The name of the child that [`Governor::child_for`] would give, if any. It makes none.
    pub fn name_of_child(
        &self,
        parent: ClassId,
        member: &Member,
        account: Option<&str>,
    ) -> Option<String> {
        self.children.name_for(parent, member, account)
    }

    /// Who has the slot `class` below `parent`, and the name of that user or group if it is known.
    pub fn member_in(&self, parent: ClassId, class: ClassId) -> Option<(Member, Option<String>)> {
        self.children.member_in(parent, class)
    }

    /// As the stats have them, by id.
    pub fn class_names(&self) -> HashMap<ClassId, String> {
        self.children.names()
    }

    pub(super) fn keep_sweeping(self: &Arc<Self>) {
        if self.children.needs_sweeper() {
            let (governor, clock) = (Arc::downgrade(self), self.runtime.clone());
            let sweeps = async move {
                clock.sleep(SWEEP_INTERVAL).await;
                while governor.upgrade().is_some_and(|governor| governor.sweep()) {
                    clock.sleep(SWEEP_INTERVAL).await;
                }
            };
            self.runtime.spawn(sweeps).detach();
        }
    }

    fn sweep(&self) -> bool {
        let dispatchers: Vec<_> = self.schedulers.lock().live().collect();
        let with_rated_files = self.file_rates.lock().classes();
        self.children.sweep(self.runtime.now(), |class| {
            self.is_idle(class)
                && !with_rated_files.contains(&class)
                && self.throttle.is_rested(class)
                && dispatchers.iter().all(|one| one.is_settled(class))
        })
    }
}
