//! Bounds the memory of direct writes that wait for their class's limit or share.
//!
//! A buffered writer sends one request at a time. The kernel sends all pieces of a direct call at
//! once, and all asynchronous calls, and the daemon cannot leave one class's requests unread.

use dashmap::DashMap;

use crate::config::ClassId;

/// The most that one `write` takes, so that a single call is never refused.
const MOST_BYTES: u64 = 2 << 30;

#[derive(Default)]
pub struct ParkedWrites(DashMap<ClassId, u64>);

/// Counts until it is dropped.
pub struct Parked<'a> {
    writes: &'a ParkedWrites,
    class: ClassId,
    bytes: u64,
}

impl ParkedWrites {
    /// `None` if the class has too much waiting already.
    pub fn add(&self, class: ClassId, bytes: u64) -> Option<Parked<'_>> {
        let mut total = self.0.entry(class).or_default();
        (*total + bytes <= MOST_BYTES).then(|| {
            *total += bytes;
            Parked {
                writes: self,
                class,
                bytes,
            }
        })
    }
}

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        *self.writes.0.entry(self.class).or_default() -= self.bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_class_has_its_own_bound_and_gets_its_room_back() {
        let writes = ParkedWrites::default();
        let all = writes.add(ClassId::DEFAULT, MOST_BYTES).unwrap();
        assert!(writes.add(ClassId::DEFAULT, 1).is_none());
        assert!(writes.add(ClassId::MAINTENANCE, 1).is_some());
        drop(all);
        assert!(writes.add(ClassId::DEFAULT, MOST_BYTES).is_some());
    }
}
