//! Bounds the memory of requests that carry data and have to wait.
//!
//! The kernel sends all pieces of a direct write at once, and all asynchronous calls, and the daemon
//! cannot leave one class's requests unread. So a request keeps its data in memory only if it finds
//! room: in a pool for all, or else in its class's own lane. Otherwise the data waits in a file.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use fuser::Errno;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Result;
use super::spill::Spill;
use crate::config::ClassId;
use crate::throttle::{Pass, Relief, Throttle};

const POOL_BYTES: u64 = 32 << 20;
/// Two of the largest requests, so that a class that has filled the pool holds up no other.
const LANE_BYTES: usize = 2 * super::negotiate::MAX_REQUEST_BYTES as usize;
/// What even a write of one byte takes.
const LEAST_BYTES: usize = 4096;

pub struct Parking {
    pooled_bytes: AtomicU64,
    lanes: DashMap<ClassId, Arc<Semaphore>>,
    /// For requests that must not wait behind their class any longer, as those of a dying process.
    hurried_lane: Arc<Semaphore>,
    spill: Spill,
}

/// Given back on drop.
pub enum Room<'a> {
    Pool { pooled: &'a AtomicU64, bytes: u64 },
    Lane { _permit: OwnedSemaphorePermit },
}

fn new_lane() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(LANE_BYTES))
}

impl Parking {
    pub fn new(mount_point: &Path) -> Self {
        Self {
            pooled_bytes: AtomicU64::new(0),
            lanes: DashMap::new(),
            hurried_lane: new_lane(),
            spill: Spill::new(mount_point),
        }
    }

    /// Returns once `data` may be in memory. If it was moved out meanwhile, `rebuild` makes it anew.
    pub async fn admit<T: AsRef<[u8]>>(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        data: T,
        rebuild: impl FnOnce(Vec<u8>) -> T,
    ) -> Result<(T, Room<'_>)> {
        let size = data.as_ref().len().max(LEAST_BYTES);
        let (pooled, bytes) = (&self.pooled_bytes, size as u64);
        let in_pool = Room::Pool { pooled, bytes };
        if pooled.fetch_add(bytes, Relaxed) + bytes <= POOL_BYTES {
            return Ok((data, in_pool));
        }
        drop(in_pool);
        // Boxed, to keep the future of every request small.
        Box::pin(self.enter_lane(throttle, pass, size as u32, data, rebuild)).await
    }

    async fn enter_lane<T: AsRef<[u8]>>(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        size: u32,
        data: T,
        rebuild: impl FnOnce(Vec<u8>) -> T,
    ) -> Result<(T, Room<'_>)> {
        let lane = self
            .lanes
            .entry(pass.class)
            .or_insert_with(new_lane)
            .clone();
        if let Ok(_permit) = lane.clone().try_acquire_many_owned(size) {
            return Ok((data, Room::Lane { _permit }));
        }
        // With no bytes, there is nothing to move.
        let spilled =
            (!data.as_ref().is_empty()).then(|| self.spill.put(pass.class, data.as_ref()));
        let spilled = spilled.transpose().map_err(|error| {
            log::info!("a write was refused, since its data could not be set aside: {error}");
            Errno::EAGAIN
        })?;
        drop(data);
        let in_turn = async { lane.acquire_many_owned(size).await.ok() };
        let hurried = async {
            match throttle.queue_until_relief(pass).await {
                Relief::Overdraw => self
                    .hurried_lane
                    .clone()
                    .acquire_many_owned(size)
                    .await
                    .ok(),
                Relief::Fail => None,
            }
        };
        let _permit = (futures_lite::future::or(in_turn, hurried).await).ok_or(Errno::EINTR)?;
        // Reading may block, and the thread that has woken this request may be a device's.
        futures_lite::future::yield_now().await;
        let bytes = spilled
            .map(|spilled| spilled.take())
            .transpose()
            .map_err(|error| {
                log::error!("the data of a waiting write could not be read back: {error}");
                Errno::EIO
            })?;
        Ok((rebuild(bytes.unwrap_or_default()), Room::Lane { _permit }))
    }
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        if let Self::Pool { pooled, bytes } = self {
            pooled.fetch_sub(*bytes, Relaxed);
        }
    }
}
