//! What each class has in the device's write cache, and how long the device will take to store it.
//!
//! A device may complete a write as soon as it has the data. The real work comes later, and delays
//! whatever is asked next, above all a flush. So a write's completion says too little of its cost.
//!
//! 1. A write adds its *load* to the holding of its class: its bytes, and more if it lands far from
//!    the last transfer. The class's price turns that into *cached time*, which is charged at once.
//! 2. Time for which the device stands idle drains the holdings.
//! 3. A flush takes all holdings with it. Its time is divided among their classes, which corrects
//!    what they were charged, and their prices.
//!
//! On a device without such a cache flushes take no time, so prices fall to nothing.

use crate::config::ClassId;
use crate::runtime::Nanos;

/// A disk writes about this much in the time that it needs to reach another place.
const JUMP_BYTES: u64 = 1 << 20;
/// In nanoseconds a byte of load: that of a hard disk. It holds until a flush has been measured.
const SLOW_PRICE: f64 = 6.0;
/// One late completion must not pass for the device's nature, so a flush counts for at most three
/// times the price, plus this. The sum lets a price rise from nothing.
const PRICE_STEP: f64 = 1.0;

/// A part of the cache's content.
#[derive(Clone, Copy, Debug, Default)]
struct Holding {
    load_bytes: u64,
    time: Nanos,
}

#[derive(Clone, Default)]
struct ClassState {
    /// What no flush has taken yet.
    holding: Holding,
    /// The cached time of that, and of what flushes in flight have taken.
    time: Nanos,
    /// Each class has its own, since that depends on how it writes.
    price: Option<f64>,
}

/// The holdings that one flush writes.
#[derive(Debug, Default)]
pub struct Leaving(Vec<(ClassId, Holding)>);

/// What a class owes for a flush, or for a write that had to wait for its cached data.
#[derive(Clone, Copy, Debug)]
pub struct Portion {
    pub class: ClassId,
    pub time: Nanos,
    /// What it was charged for that when it wrote the data.
    pub prepaid: Nanos,
}

#[derive(Default)]
pub struct WriteCache {
    classes: Vec<ClassState>,
    /// The classes whose holdings are not empty.
    holders: Vec<ClassId>,
    time: Nanos,
    /// Stands in for the price of a class that has none yet.
    last_price: Option<f64>,
}

/// The load of a write that starts with the head at `head`.
pub fn load_bytes(offset: u64, len: u64, head: u64) -> u64 {
    len + offset.wrapping_sub(head).min(JUMP_BYTES)
}

impl WriteCache {
    /// How long a flush is expected to take.
    pub fn time(&self) -> Nanos {
        self.time
    }

    /// Has a flush been measured?
    pub fn has_price(&self) -> bool {
        self.last_price.is_some()
    }

    pub fn is_slow_to_store(&self) -> bool {
        self.last_price
            .is_some_and(|price| price >= SLOW_PRICE / 4.0)
    }

    pub fn time_of(&self, class: ClassId) -> Nanos {
        (self.classes.get(class.index())).map_or(0, |state| state.time)
    }

    pub fn time_for(&self, class: ClassId, load_bytes: u64) -> Nanos {
        let own = (self.classes.get(class.index())).and_then(|state| state.price);
        (own.or(self.last_price).unwrap_or(SLOW_PRICE) * load_bytes as f64) as Nanos
    }

    /// Notes a write, and gives its cached time.
    pub fn add(&mut self, class: ClassId, load_bytes: u64) -> Nanos {
        let time = self.time_for(class, load_bytes);
        if self.classes.len() <= class.index() {
            (self.classes).resize(class.index() + 1, ClassState::default());
        }
        let state = &mut self.classes[class.index()];
        if state.holding.load_bytes == 0 {
            self.holders.push(class);
        }
        state.holding.load_bytes += load_bytes.max(1);
        state.holding.time += time;
        state.time += time;
        self.time += time;
        time
    }

    /// The device has had nothing else to do for `span`.
    pub fn idle(&mut self, span: Nanos) {
        // By prices alone, one that is too low would drain everything, and so never be corrected.
        let held = self.held();
        let whole = (held.time as f64).max(held.load_bytes as f64 * SLOW_PRICE);
        self.drain(span as f64 / whole, |_| {});
    }

    /// A write through the cache has taken `excess` longer than usual. Many devices do such a write
    /// with a flush, so as much of that as the holdings can explain is theirs.
    pub fn explain(&mut self, excess: Nanos) -> Vec<Portion> {
        let (mut portions, held_time) = (Vec::new(), self.held().time);
        if excess > 0 && held_time > 0 {
            let part = excess as f64 / held_time as f64;
            self.drain(part, |portion| portions.push(portion));
        }
        portions
    }

    pub fn start_flush(&mut self) -> Leaving {
        let classes = &mut self.classes;
        let take = |id: ClassId| (id, std::mem::take(&mut classes[id.index()].holding));
        Leaving(self.holders.drain(..).map(take).collect())
    }

    /// Divides the `time` of a flush among those whose data it wrote, if any.
    pub fn finish_flush(&mut self, leaving: &Leaving, time: Nanos) -> Vec<Portion> {
        let weight = |holding: &Holding| holding.time as f64 + 1.0;
        let all: f64 = leaving.0.iter().map(|(_, holding)| weight(holding)).sum();
        let portion = |&(class, holding): &(ClassId, Holding)| {
            let time = (time as f64 * weight(&holding) / all) as Nanos;
            self.classes[class.index()].time -= holding.time;
            self.time -= holding.time;
            self.learn(class, holding.load_bytes, time);
            Portion {
                class,
                time,
                prepaid: holding.time,
            }
        };
        leaving.0.iter().map(portion).collect()
    }

    fn learn(&mut self, class: ClassId, load_bytes: u64, time: Nanos) {
        // Less than a jump's worth says more about the flush than about the data.
        if load_bytes < JUMP_BYTES / 2 {
            return;
        }
        let (sample, price) = (
            time as f64 / load_bytes as f64,
            &mut self.classes[class.index()].price,
        );
        *price = Some(match price.or(self.last_price) {
            Some(old) => (2.0 * old + sample.min(3.0 * old + PRICE_STEP)) / 3.0,
            None => sample.min(SLOW_PRICE),
        });
        self.last_price = *price;
    }

    /// The sum of the holdings that no flush has taken.
    fn held(&self) -> Holding {
        let holdings = (self.holders.iter()).map(|id| self.classes[id.index()].holding);
        holdings.fold(Holding::default(), |sum, holding| Holding {
            load_bytes: sum.load_bytes + holding.load_bytes,
            time: sum.time + holding.time,
        })
    }

    /// Takes `part` of every holding away, and tells `drained` what each has lost.
    fn drain(&mut self, part: f64, mut drained: impl FnMut(Portion)) {
        let kept = |amount: u64| (amount as f64 * (1.0 - part).max(0.0)) as u64;
        self.holders.retain(|&class| {
            let state = &mut self.classes[class.index()];
            let load_bytes = kept(state.holding.load_bytes);
            let time = match load_bytes {
                0 => state.holding.time,
                _ => state.holding.time.saturating_sub(kept(state.holding.time)),
            };
            state.holding.load_bytes = load_bytes;
            state.holding.time -= time;
            state.time -= time;
            self.time -= time;
            drained(Portion {
                class,
                time,
                prepaid: time,
            });
            load_bytes > 0
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{MILLISECOND, SECOND};

    const MIB: u64 = 1 << 20;
    const A: ClassId = ClassId(2);
    const B: ClassId = ClassId(3);

    fn flush(cache: &mut WriteCache, time: Nanos) -> Vec<(ClassId, Nanos)> {
        let leaving = cache.start_flush();
        let portions = cache.finish_flush(&leaving, time).into_iter();
        (portions.map(|portion| (portion.class, (portion.time + 1000) / MILLISECOND))).collect()
    }

    #[test]
    fn a_flush_is_divided_among_those_whose_data_it_writes() {
        let mut cache = WriteCache::default();
        cache.add(A, 9 * MIB);
        cache.add(B, MIB);
        assert_eq!(flush(&mut cache, 50 * MILLISECOND), [(A, 45), (B, 5)]);
        assert_eq!(cache.time(), 0);
        assert_eq!(flush(&mut cache, 50 * MILLISECOND), []);
    }

    #[test]
    fn data_counts_until_its_flush_has_ended_and_later_data_stays() {
        let mut cache = WriteCache::default();
        let early = cache.add(A, MIB);
        let leaving = cache.start_flush();
        let late = cache.add(B, 2 * MIB);
        assert_eq!(cache.time(), early + late);
        cache.finish_flush(&leaving, MILLISECOND);
        assert_eq!((cache.time_of(A), cache.time_of(B)), (0, late));
    }

    #[test]
    fn the_price_follows_the_flushes_down_to_nothing_and_up_again() {
        let mut cache = WriteCache::default();
        for nanos_per_byte in [0, 8] {
            for _ in 0..16 {
                cache.add(A, MIB);
                flush(&mut cache, nanos_per_byte * MIB);
            }
            assert_eq!(cache.time_for(A, 10).div_ceil(10), nanos_per_byte);
        }
    }

    #[test]
    fn idle_time_drains_the_cache() {
        let mut cache = WriteCache::default();
        let time = cache.add(A, 4 * MIB);
        cache.idle(time / 2);
        assert_eq!(cache.time(), time / 2);
        cache.idle(SECOND);
        assert_eq!((cache.time(), flush(&mut cache, SECOND)), (0, vec![]));
    }
}
