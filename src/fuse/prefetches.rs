//! Finds the waiting reads that may be refused, so that they give the kernel's slots back.
//!
//! The kernel has one set of slots for the asynchronous requests of all classes, and even an
//! ordinary buffered read needs one. A loop over `POSIX_FADV_WILLNEED` in a slow class can take them
//! all. Refusing such a *prefetch* does no harm: whoever wants the page has the kernel read it again.
//!
//! That second read must not be refused, and looks the same. But its thread waits for it, and sends
//! nothing else. So a read of the page cache is a prefetch if the same thread has sent a later one.

use std::collections::{BTreeMap, HashMap};

use fuser::Errno;
use parking_lot::Mutex;

use super::errno::Result;

#[derive(Default)]
pub struct Prefetches(Mutex<Waiting>);

/// A read of the page cache.
#[derive(Clone, Copy)]
pub struct PageRead {
    pub tid: u32,
    /// The kernel numbers requests in rising order. Two threads may take them up in another.
    pub number: u64,
}

/// Dropping a read's sender refuses it.
#[derive(Default)]
struct Waiting {
    /// By thread, with the read's number.
    latest: HashMap<u32, (u64, oneshot::Sender<()>)>,
    /// By number.
    overtaken: BTreeMap<u64, oneshot::Sender<()>>,
}

/// Takes a read off the lists when its wait ends.
struct Listed<'a>(&'a Prefetches, PageRead);

impl Prefetches {
    /// Lists `read` as waiting, and ends only if it is refused.
    pub async fn wait_for_refusal<T>(&self, read: PageRead) -> Result<T> {
        let (sender, refusal) = oneshot::channel();
        self.0.lock().add(read, sender);
        let _listed = Listed(self, read);
        _ = refusal.await;
        Err(Errno::EAGAIN.into())
    }

    /// Refuses the oldest prefetch, if there is any. The kernel finds the request that a reply is
    /// for by going through a list from its oldest end.
    pub fn refuse_one(&self) {
        // Bound to a name so that the read is woken after the lock is given up.
        let _refused = self.0.lock().overtaken.pop_first();
    }
}

impl Waiting {
    fn add(&mut self, read: PageRead, sender: oneshot::Sender<()>) {
        let mut latest = (read.number, sender);
        if let Some(mut earlier) = self.latest.remove(&read.tid) {
            if earlier.0 > latest.0 {
                std::mem::swap(&mut earlier, &mut latest);
            }
            self.overtaken.insert(earlier.0, earlier.1);
        }
        self.latest.insert(read.tid, latest);
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        let Self(prefetches, PageRead { tid, number }) = self;
        let mut waiting = prefetches.0.lock();
        match waiting.latest.get(tid) {
            Some((latest, _)) if latest == number => drop(waiting.latest.remove(tid)),
            _ => drop(waiting.overtaken.remove(number)),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::{block_on, poll_once};

    use super::*;

    #[test]
    fn the_last_read_of_a_thread_is_never_refused_in_whatever_order_it_arrives() {
        let prefetches = Prefetches::default();
        let mut reads = [(7, 1), (7, 4), (7, 2), (8, 3)].map(|(tid, number)| {
            Box::pin(prefetches.wait_for_refusal::<()>(PageRead { tid, number }))
        });
        let mut refused = || reads.each_mut().map(|it| block_on(poll_once(it)).is_some());
        assert_eq!(refused(), [false; 4]);
        (0..4).for_each(|_| prefetches.refuse_one());
        assert_eq!(refused(), [true, false, true, false]);
        drop(reads);
        assert!(prefetches.0.lock().latest.is_empty());
    }
}
