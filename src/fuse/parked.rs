//! Bounds the memory of the reads and writes that wait.
//!
//! The kernel sends all pieces of a direct call at once, and all asynchronous calls, and the daemon
//! cannot leave one class's requests unread. So a request goes on only if it finds room: in memory
//! common to all, or else in its class's own lane. Otherwise it is parked, with its data in a file.
//!
//! Hundreds of classes may each wait in their lanes. So the lanes together keep only so much data in
//! memory, and the rest stays in the file until the cache has room for it. No class waits for another.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use fuser::Errno;
use futures_lite::future::or;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::errno::Result;
use super::negotiate::{BACKGROUND_SLOTS, MAX_REQUEST_BYTES};
use super::prefetches::{PageRead, Prefetches};
use super::request::Route;
use super::spill::Spill;
use crate::backend::Fetch;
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
/// The data in memory, of all lanes.
const ALL_LANES_BYTES: u64 = 16 << 20;
/// With more requests than this in the lanes of one class's automatic children, each of those lanes
/// takes only two more.
const CROWDED_LANES_REQUESTS: usize = 1024;
/// What a request that has gone on takes beside its data. A read gets its buffer only from the device.
const STATE_BYTES: usize = 8 << 10;
/// How many of the kernel's slots are kept free. They are few because a class that prefetches without
/// end can have that many requests in the kernel's queue, ahead of everybody else's.
const FREE_SLOTS: usize = 4;

pub struct Parking {
    common_bytes: AtomicU64,
    lane_bytes: AtomicU64,
    /// By family. Each request in a lane holds a reference.
    lane_requests: DashMap<ClassId, Arc<()>>,
    lanes: DashMap<(ClassId, Direction), Arc<Semaphore>>,
    /// For requests that must not wait behind their class any longer, as those of a dying process.
    hurried_lane: Arc<Semaphore>,
    spill: Arc<Spill>,
    prefetches: Prefetches,
}

/// Given back on drop.
pub struct Lodging<'a> {
    memory: Option<Taken<'a>>,
    _lane: Option<Box<(OwnedSemaphorePermit, Arc<()>)>>,
}

/// Where the data of a write is.
pub enum Data<T> {
    InMemory(T),
    /// With its length.
    PutAside(usize, Fetch),
}

/// A part of a count, given back on drop.
struct Taken<'a> {
    count: &'a AtomicU64,
    amount: u64,
}

impl<'a> Taken<'a> {
    fn within(count: &'a AtomicU64, amount: u64, most: u64) -> Option<Self> {
        let fits = count.fetch_add(amount, Relaxed) + amount <= most;
        Some(Self { count, amount }).filter(|_| fits)
    }
}

fn new_lane() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(LANE_BYTES))
}

impl Parking {
    pub fn new(spill: Arc<Spill>) -> Self {
        Self {
            common_bytes: AtomicU64::new(0),
            lane_bytes: AtomicU64::new(0),
            lane_requests: DashMap::new(),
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

    /// Puts `data` aside if there is no room for it in memory. The write may go on once the future has
    /// ended. The data is no part of that, since tens of thousands of writes may wait.
    pub fn admit_write<'a, 'b, T: AsRef<[u8]>>(
        &'a self,
        throttle: &'b Throttle,
        pass: &'b Pass,
        route: Route,
        data: T,
    ) -> Result<(
        Data<T>,
        impl Future<Output = Result<Lodging<'a>>> + use<'a, 'b, T>,
    )> {
        let len = data.as_ref().len();
        let mut lodging = self.enter_common(len, COMMON_BYTES).or_else(|| {
            let (lane, bytes) = self.lane(throttle, pass, Direction::Write, len);
            Some(self.in_lane(throttle, pass, lane.try_acquire_many_owned(bytes).ok()?))
        });
        if let Some(Lodging {
            memory: memory @ None,
            ..
        }) = &mut lodging
        {
            *memory = Taken::within(&self.lane_bytes, len as u64, ALL_LANES_BYTES);
        }
        let has_memory = len == 0 || lodging.as_ref().is_some_and(|it| it.memory.is_some());
        let data = match (!has_memory).then(|| self.spill.put(pass.class, data.as_ref())) {
            Some(Ok(spilled)) => Data::PutAside(len, Box::new(|| spilled.take())),
            Some(Err(error)) if route == Route::Direct && lodging.is_none() => {
                log::warn!("a direct write was refused, since it had nowhere to wait: {error}");
                return Err(Errno::EAGAIN.into());
            }
            // A refusal would lose a mapping's pages. The kernel bounds those, and the other calls
            // come one for each thread, or have found room in their lane.
            Some(Err(_)) | None => Data::InMemory(data),
        };
        let entering = async move {
            match lodging {
                Some(lodging) => Ok(lodging),
                None => Box::pin(self.enter_lane(throttle, pass, Direction::Write, len)).await,
            }
        };
        Ok((data, entering))
    }

    fn enter_common(&self, data_bytes: usize, most_bytes: u64) -> Option<Lodging<'_>> {
        let bytes = (data_bytes + STATE_BYTES) as u64;
        Some(Lodging {
            memory: Some(Taken::within(&self.common_bytes, bytes, most_bytes)?),
            _lane: None,
        })
    }

    async fn enter_lane(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        direction: Direction,
        data_bytes: usize,
    ) -> Result<Lodging<'_>> {
        let (lane, bytes) = self.lane(throttle, pass, direction, data_bytes);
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
        let permit = or(in_turn, hurried).await.ok_or(Errno::EINTR)?;
        Ok(self.in_lane(throttle, pass, permit))
    }

    /// The lane of a request, and how much of it the request takes.
    fn lane(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        direction: Direction,
        data_bytes: usize,
    ) -> (Arc<Semaphore>, u32) {
        let bytes = match Arc::strong_count(&self.requests_of_family(throttle, pass))
            < CROWDED_LANES_REQUESTS
        {
            true => data_bytes + STATE_BYTES,
            false => LANE_BYTES / 2,
        };
        let lane = self.lanes.entry((pass.class, direction));
        (lane.or_insert_with(new_lane).clone(), bytes as u32)
    }

    fn in_lane(
        &self,
        throttle: &Throttle,
        pass: &Pass,
        permit: OwnedSemaphorePermit,
    ) -> Lodging<'_> {
        Lodging {
            memory: None,
            _lane: Some(Box::new((permit, self.requests_of_family(throttle, pass)))),
        }
    }

    fn requests_of_family(&self, throttle: &Throttle, pass: &Pass) -> Arc<()> {
        let family = throttle.family(pass.class);
        self.lane_requests.entry(family).or_default().clone()
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        self.count.fetch_sub(self.amount, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::{block_on, poll_once};

    use super::*;
    use crate::config::Config;
    use crate::runtime::Runtime;

    #[test]
    fn with_no_temporary_directory_only_direct_writes_are_refused() {
        let parking = Parking::new(Spill::new(Box::new(|| None)));
        let throttle = Throttle::new(Runtime::simulated(1), &Default::default(), Arc::default());
        let pass = Pass::default();
        let admit = |route| {
            let data = vec![7; MAX_REQUEST_BYTES as usize];
            let admitted = parking.admit_write(&throttle, &pass, route, data);
            Box::pin(async {
                let (data, entering) = admitted?;
                Result::Ok((data, entering.await?))
            })
        };
        let mut admitted = Vec::new();
        while let Ok(write) = block_on(admit(Route::Direct)) {
            admitted.push(write);
        }
        let mut parked = admit(Route::PageCache);
        assert!(block_on(poll_once(&mut parked)).is_none());
        drop(admitted);
        assert!(
            block_on(parked)
                .is_ok_and(|(data, _)| matches!(data, Data::InMemory(it) if it[0] == 7))
        );
    }

    #[test]
    fn many_children_each_find_their_lane_free_and_together_keep_little_in_memory() {
        let parking = Parking::new(Spill::new(Box::new(|| tempfile::tempfile().ok())));
        let config = Config::parse("class.people.each.by = 'user'").unwrap();
        let config = config.succeeding(&Config::default(), |_, _| None);
        let throttle = Throttle::new(Runtime::simulated(1), &config, Arc::default());
        let passes: Vec<_> = (3..103).map(|class| Pass::of(ClassId(class))).collect();
        let (mut writes, mut reads) = (Vec::new(), Vec::new());
        for pass in &passes {
            let data = vec![7; MAX_REQUEST_BYTES as usize];
            let write = parking.admit_write(&throttle, pass, Route::Direct, data);
            let (data, entering) = write.ok().unwrap();
            writes.push((data, block_on(poll_once(entering)).unwrap()));
            let read = || block_on(poll_once(parking.admit_read(&throttle, pass, None)));
            let own: Vec<_> = std::iter::from_fn(read).collect();
            assert!(own.len() >= 2);
            reads.extend(own);
        }
        let in_memory = writes
            .iter()
            .filter(|(data, _)| matches!(data, Data::InMemory(_)));
        let in_memory = in_memory.count() * MAX_REQUEST_BYTES as usize;
        assert!(in_memory as u64 <= COMMON_BYTES + ALL_LANES_BYTES);
        assert!(reads.len() < 1600, "{}", reads.len());
        let neighbour = Pass::default();
        let read = || block_on(poll_once(parking.admit_read(&throttle, &neighbour, None)));
        assert!(std::iter::from_fn(read).collect::<Vec<_>>().len() >= 256);
    }
}
