//! The texts of the open pseudo-files, within a bound on memory.
//!
//! Refusing an open would let those who hold the most shut the others out. So the user who holds
//! the most loses its oldest text instead, and reading that one fails.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

const MOST_BYTES: usize = 24 << 20;

#[derive(Default)]
pub struct Readouts {
    texts: Arc<Mutex<Texts>>,
    /// Making a text takes several times its size.
    making: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Texts {
    /// By user, the oldest first.
    by_user: BTreeMap<u32, BTreeMap<u64, Bytes>>,
    bytes: usize,
    last_number: u64,
}

/// One open's text, which goes on drop.
pub struct Kept {
    texts: Arc<Mutex<Texts>>,
    uid: u32,
    number: u64,
}

impl Readouts {
    pub async fn make(&self, uid: u32, make: impl FnOnce() -> String) -> (Kept, Bytes) {
        let _one_at_a_time = self.making.lock().await;
        // With thousands of classes it takes a while, so it leaves the threads that serve requests.
        futures_lite::future::yield_now().await;
        let text = Bytes::from(make().into_bytes().into_boxed_slice());
        let mut texts = self.texts.lock();
        while texts.bytes + text.len() > MOST_BYTES
            && let Some((uid, number)) = texts.least_deserving(uid, text.len())
        {
            texts.remove(uid, number);
        }
        texts.last_number += 1;
        texts.bytes += text.len();
        let number = texts.last_number;
        (texts.by_user.entry(uid).or_default()).insert(number, text.clone());
        let texts = self.texts.clone();
        (Kept { texts, uid, number }, text)
    }
}

impl Texts {
    /// Counts `wanted_bytes` among those of the `asker`.
    fn least_deserving(&self, asker: u32, wanted_bytes: usize) -> Option<(u32, u64)> {
        let (uid, own) = self.by_user.iter().max_by_key(|(uid, own)| {
            let wanted_bytes = if **uid == asker { wanted_bytes } else { 0 };
            own.values().map(Bytes::len).sum::<usize>() + wanted_bytes
        })?;
        Some((*uid, *own.keys().next()?))
    }

    fn remove(&mut self, uid: u32, number: u64) {
        let own = self.by_user.entry(uid).or_default();
        self.bytes -= own.remove(&number).map_or(0, |text| text.len());
        if own.is_empty() {
            self.by_user.remove(&uid);
        }
    }
}

impl Kept {
    /// `None` once it has had to make room.
    pub fn text(&self) -> Option<Bytes> {
        let texts = self.texts.lock();
        texts.by_user.get(&self.uid)?.get(&self.number).cloned()
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.texts.lock().remove(self.uid, self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_who_opens_without_end_loses_only_old_texts_of_its_own() {
        let readouts = Readouts::default();
        let open = |uid| {
            let making = readouts.make(uid, || " ".repeat(MOST_BYTES / 3));
            futures_lite::future::block_on(making).0
        };
        let (others, greedy) = (open(1), [2; 5].map(open));
        let is_kept = |open: &Kept| open.text().is_some();
        assert!(is_kept(&others));
        assert_eq!(
            greedy.each_ref().map(is_kept),
            [false, false, false, true, true]
        );
        drop((others, greedy));
        assert_eq!(readouts.texts.lock().bytes, 0);
    }
}
