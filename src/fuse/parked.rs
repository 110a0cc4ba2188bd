//! Bounds the memory of the reads and writes that wait.
//!
//! The kernel sends all pieces of a direct call at once, and all asynchronous calls, and the daemon
//! cannot leave one class's requests unread. So a request goes on only if it finds room: in memory
//! common to all, or else in its class's own lane. Otherwise it is parked, with its data in a file.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use fuser::Errno;
use futures_lite::future::{or, poll_once, yield_now};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::errno::Result;
use super::negotiate::{BACKGROUND_SLOTS, MAX_REQUEST_BYTES};
use super::prefetches::{PageRead, Prefetches};
use super::request::Route;
use super::spill::Spill;
use crate::config::ClassId;
use crate::qos::Direction;
use crate::runtime::run_woken;
use crate::throttle::{Pass, Relief, Throttle};

const COMMON_BYTES: u64 = 32 << 20;
/// Reads enter only up to here. One that waits for a limit wakes ten times a second, and a parked
/// one does not.
const COMMON_BYTES_FOR_READS: u64 = 2 << 20;
/// Two of the largest requests, so that a class that has filled the common memory holds up no other.
const LANE_BYTES: usize = 2 * (MAX_REQUEST_BYTES as usize + STATE_BYTES);
/// What a request that has gone on takes beside its data. A read gets its buffer only from the device.
const STATE_BYTES: usize = 8 << 10;
/// How many of the kernel's slots are kept free. They are few because a class that prefetches without
/// end can have that many requests in the kernel's queue, ahead of everybody else's.
const FREE_SLOTS: usize = 4;

pub struct Parking {
    common_bytes: AtomicU64,
    lanes: DashMap<(ClassId, Direction), Arc<Semaphore>>,
    /// For requests that must not wait behind their class any longer, as those of a dying process.
    hurried_lane: Arc<Semaphore>,
    spill: Spill,
    prefetches: Prefetches,
}

/// Given back on drop.
pub enum Lodging<'a> {
    Common { taken: &'a AtomicU64, bytes: u64 },
    Lane { _permit: OwnedSemaphorePermit },
}

fn new_lane() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(LANE_BYTES))
}

impl Parking {
    pub fn new(spill: Spill) -> Self {
        Self {
            common_bytes: AtomicU64::new(0),
            lanes: DashMap::new(),
            hurried_lane: new_lane(),
            spill,
            prefetches: Prefetches::default(),
        }
    }

    /// A `page_read` may be refused while it is parked, if it turns out to be a prefetch.
    pub async fn admit_read(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        page_read: Option<PageRead>,
    ) -> Result<Lodging<'_>> {
        if let Some(lodging) = self.enter_common(0, COMMON_BYTES_FOR_READS) {
            return Ok(lodging);
        }
        // Boxed, to keep the future of every request small.
        let entering = Box::pin(self.enter_lane(throttle, pass, Direction::Read, 0));
        let Some(read) = page_read else {
            return entering.await;
        };
        or(entering, self.prefetches.wait_for_refusal(read)).await
    }

    /// Call it for each read and write, with the number of requests that have no reply yet.
    pub fn keep_slots_free(&self, requests: usize) {
        if requests + FREE_SLOTS > BACKGROUND_SLOTS.into() {
            // The reply is sent from this thread, which saves waking another for each.
            run_woken(|| self.prefetches.refuse_one());
        }
    }

    /// Returns once `data` may be in memory. If it was moved out meanwhile, `rebuild` makes it anew.
    pub async fn admit_write<T: AsRef<[u8]>>(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        route: Route,
        data: T,
        rebuild: impl FnOnce(Vec<u8>) -> T,
    ) -> Result<(T, Lodging<'_>)> {
        let len = data.as_ref().len();
        if let Some(lodging) = self.enter_common(len, COMMON_BYTES) {
            return Ok((data, lodging));
        }
        let mut entering = Box::pin(self.enter_lane(throttle, pass, Direction::Write, len));
        if len == 0 {
            return Ok((data, entering.await?));
        } else if let Some(lodging) = poll_once(&mut entering).await {
            return Ok((data, lodging?));
        }
        let spilled = match self.spill.put(pass.class, data.as_ref()) {
            Ok(spilled) => spilled,
            Err(error) if route == Route::Direct => {
                log::warn!("a direct write was refused, since it had nowhere to wait: {error}");
                return Err(Errno::EAGAIN.into());
            }
            // A refusal would lose a mapping's pages. The kernel bounds those, and the other calls
            // come one for each thread.
            Err(_) => return Ok((data, entering.await?)),
        };
        drop(data);
        let lodging = entering.await?;
        // Reading may block, and the thread that has woken this request may be a device's.
        yield_now().await;
        let bytes = spilled.take().map_err(|error| {
            log::error!("the data of a waiting write could not be read back: {error}");
            Errno::EIO
        })?;
        Ok((rebuild(bytes), lodging))
    }

    fn enter_common(&self, data_bytes: usize, most_bytes: u64) -> Option<Lodging<'_>> {
        let (taken, bytes) = (&self.common_bytes, (data_bytes + STATE_BYTES) as u64);
        let fits = taken.fetch_add(bytes, Relaxed) + bytes <= most_bytes;
        let lodging = Lodging::Common { taken, bytes };
        fits.then_some(lodging)
    }

    async fn enter_lane(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        direction: Direction,
        data_bytes: usize,
    ) -> Result<Lodging<'_>> {
        let bytes = (data_bytes + STATE_BYTES) as u32;
        let lane = self
            .lanes
            .entry((pass.class, direction))
            .or_insert_with(new_lane)
            .clone();
        let in_turn = async { lane.acquire_many_owned(bytes).await.ok() };
        let hurried = async {
            match throttle.queue_until_relief(pass).await {
                Relief::Overdraw => {
                    let lane = self.hurried_lane.clone();
                    lane.acquire_many_owned(bytes).await.ok()
                }
                Relief::Fail => None,
            }
        };
        let _permit = or(in_turn, hurried).await.ok_or(Errno::EINTR)?;
        Ok(Lodging::Lane { _permit })
    }
}

impl Drop for Lodging<'_> {
    fn drop(&mut self) {
        if let Self::Common { taken, bytes } = self {
            taken.fetch_sub(*bytes, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::block_on;

    use super::*;
    use crate::runtime::Runtime;

    #[test]
    fn with_no_temporary_directory_only_direct_writes_are_refused() {
        let parking = Parking::new(Spill::new(Box::new(|| None)));
        let throttle = Throttle::new(Runtime::simulated(1), &Default::default(), Arc::default());
        let pass = Pass::default();
        let admit = |route| {
            let data = vec![7; MAX_REQUEST_BYTES as usize];
            Box::pin(parking.admit_write(&throttle, &pass, route, data, |data| data))
        };
        let mut admitted = Vec::new();
        while let Ok(write) = block_on(admit(Route::Direct)) {
            admitted.push(write);
        }
        let mut parked = admit(Route::PageCache);
        assert!(block_on(poll_once(&mut parked)).is_none());
        drop(admitted);
        assert!(block_on(parked).is_ok_and(|(data, _)| data[0] == 7));
    }
}
