//! Bounds how many things of one kind users can make the daemon keep.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// A user gets another ticket only while holding fewer than are still free, so a few users cannot
/// take them all.
pub struct Quota {
    for_each_user: usize,
    in_all: usize,
    /// By uid. Those who administer the mount are `None`, and do not compete with the others.
    held: Mutex<HashMap<Option<u32>, usize>>,
}

/// Given back on drop.
pub struct Ticket {
    quota: Arc<Quota>,
    holder: Option<u32>,
}

impl Quota {
    pub fn new(for_each_user: usize, in_all: usize) -> Arc<Self> {
        Arc::new(Self {
            for_each_user,
            in_all,
            held: Mutex::default(),
        })
    }

    pub fn take(self: &Arc<Self>, uid: u32, is_privileged: bool) -> Option<Ticket> {
        let holder = (!is_privileged).then_some(uid);
        let mut held = self.held.lock();
        let by_users = held.iter().filter_map(|(uid, count)| uid.and(Some(count)));
        let most = match holder {
            Some(_) => (self.for_each_user).min(self.in_all - by_users.sum::<usize>()),
            None => self.in_all,
        };
        (held.get(&holder).unwrap_or(&0) < &most).then(|| {
            *held.entry(holder).or_default() += 1;
            let quota = self.clone();
            Ticket { quota, holder }
        })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut held = self.quota.held.lock();
        match held.remove(&self.holder) {
            Some(count @ 2..) => held.insert(self.holder, count - 1),
            _ => None,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_users_leave_room_for_the_next_and_never_shut_root_out() {
        let quota = Quota::new(16, 64);
        let all_for = |uid| std::iter::from_fn(|| quota.take(uid, false)).collect::<Vec<_>>();
        let held: Vec<_> = (1..=9).map(all_for).collect();
        let counts: Vec<_> = held.iter().map(Vec::len).collect();
        assert_eq!(counts, [16, 16, 16, 8, 4, 2, 1, 1, 0]);
        assert!(quota.take(0, true).is_some());
        drop(held);
        assert!(quota.held.lock().is_empty());
    }
}
