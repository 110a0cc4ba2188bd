//! Tasks and time. The same code runs on real threads, or on one thread in virtual time.

mod blocking;
mod executor;
mod inline;
mod long_work;
mod time;

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

pub use async_task::Task;
use async_task::{ScheduleInfo, WithInfo};
pub use blocking::{is_thread_lent, lending_this_thread, on_own_thread};
use executor::Executor;
pub use inline::run_woken;
pub use long_work::{count_look_ups, give_way, step_aside};
pub use time::{MICROSECOND, MILLISECOND, Nanos, SECOND};

/// Where virtual time starts on the calendar.
const VIRTUAL_EPOCH: Duration = Duration::from_secs(1_800_000_000);

#[derive(Clone)]
pub struct Runtime {
    executor: Arc<Executor>,
}

impl Runtime {
    /// Runs tasks on `workers` threads by the real clock, until [`Runtime::shut_down`]. Tasks that
    /// [`give_way`] get half as many threads beside those, so they cannot take every processor.
    pub fn threaded(workers: usize) -> std::io::Result<Self> {
        let executor = Arc::new(Executor::real());
        for index in 0..workers {
            let executor = executor.clone();
            std::thread::Builder::new()
                .name(format!("qosfs-task-{index}"))
                .spawn(move || executor.work())?;
        }
        for index in 0..workers.div_ceil(2) {
            let executor = executor.clone();
            std::thread::Builder::new()
                .name(format!("qosfs-long-{index}"))
                .spawn(move || executor.do_long_work())?;
        }
        Ok(Self { executor })
    }

    /// Runs tasks only inside [`Runtime::block_on`], in an order that `seed` decides.
    /// The clock jumps to the next timer whenever no task is ready.
    #[cfg(test)]
    pub fn simulated(seed: u64) -> Self {
        Self {
            executor: Arc::new(Executor::simulated(seed)),
        }
    }

    pub fn is_simulated(&self) -> bool {
        self.executor.is_simulated()
    }

    pub fn now(&self) -> Nanos {
        self.executor.now()
    }

    pub fn wall_clock(&self) -> SystemTime {
        if self.is_simulated() {
            SystemTime::UNIX_EPOCH + VIRTUAL_EPOCH + Duration::from_nanos(self.now())
        } else {
            SystemTime::now()
        }
    }

    /// A random number, which follows from the seed in a simulation.
    pub fn random(&self) -> u64 {
        self.executor.random()
    }

    /// For each class's number, that of the class whose turns at long work it shares.
    pub fn set_families(&self, families: Vec<u32>) {
        self.executor.set_families(families);
    }

    /// Starts a task. Dropping the handle cancels it; `detach` lets it run on.
    pub fn spawn<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        let executor = self.executor.clone();
        let schedule = move |runnable, info: ScheduleInfo| match info.woken_while_running {
            true => executor.push_yielded(runnable),
            false => executor.push(runnable),
        };
        let (runnable, task) = async_task::spawn(future, WithInfo(schedule));
        self.executor.track(&runnable);
        runnable.schedule();
        task
    }

    /// Polls `future` on this thread, and makes it a task only if it waits. When it is woken
    /// inside [`run_woken`], it goes on on the waking thread.
    pub fn run_here(&self, future: impl Future<Output = ()> + Send + 'static) {
        let executor = self.executor.clone();
        let schedule = move |runnable, info: ScheduleInfo| {
            // A task that wakes itself leaves this thread, which has other requests to finish.
            if info.woken_while_running {
                executor.push_yielded(runnable);
            } else if let Some(runnable) = inline::keep_on_this_thread(runnable) {
                executor.push(runnable);
            }
        };
        let (runnable, task) = async_task::spawn(future, WithInfo(schedule));
        task.detach();
        self.executor.track(&runnable);
        long_work::poll_task(runnable);
    }

    pub async fn sleep(&self, span: Nanos) {
        self.sleep_until(self.now().saturating_add(span)).await;
    }

    pub async fn sleep_until(&self, due: Nanos) {
        let timer = self.executor.timer(due);
        std::future::poll_fn(|context| timer.poll(context.waker())).await;
    }

    /// Gives `None` if `due` comes before the future ends.
    pub async fn until<T>(&self, due: Nanos, future: impl Future<Output = T>) -> Option<T> {
        let expiry = async {
            self.sleep_until(due).await;
            None
        };
        futures_lite::future::or(async { Some(future.await) }, expiry).await
    }

    /// # Panics
    /// In a simulation, if nothing is left that could wake `future`.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        if !self.is_simulated() {
            return futures_lite::future::block_on(future);
        }
        let mut future = pin!(future);
        let woken = Arc::new(executor::WakeFlag::raised());
        let waker = Waker::from(woken.clone());
        loop {
            if woken.take() {
                if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                    return value;
                }
            } else {
                assert!(
                    self.executor.step(),
                    "deadlock: every task waits and no timer is set"
                );
            }
        }
    }

    /// Whether no task of a simulation can run and no timer is set.
    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        !self.executor.step()
    }

    /// Ends the worker threads. A simulation also drops every task where it stands, as a crash would.
    pub fn shut_down(&self) {
        self.executor.shut_down();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use parking_lot::Mutex;

    fn order_of_tasks(seed: u64) -> Vec<u32> {
        let runtime = Runtime::simulated(seed);
        let order = Arc::new(Mutex::new(Vec::new()));
        for index in 0..16 {
            let order = order.clone();
            runtime
                .spawn(async move { order.lock().push(index) })
                .detach();
        }
        runtime.block_on(runtime.sleep(3600 * SECOND));
        assert_eq!(runtime.now(), 3600 * SECOND);
        order.lock().clone()
    }

    #[test]
    fn the_seed_alone_decides_the_order_of_tasks() {
        assert_eq!(order_of_tasks(1), order_of_tasks(1));
        assert_ne!(order_of_tasks(1), order_of_tasks(2));
    }

    #[test]
    fn shutting_a_simulation_down_drops_waiting_tasks() {
        let runtime = Runtime::simulated(0);
        let event = Arc::new(event_listener::Event::new());
        let held = event.clone();
        runtime.spawn(async move { held.listen().await }).detach();
        runtime.block_on(runtime.sleep(1));
        runtime.shut_down();
        assert_eq!(Arc::strong_count(&event), 1);
    }

    #[test]
    fn a_request_that_yields_leaves_the_waking_thread() {
        let runtime = Runtime::threaded(1).unwrap();
        let (report, thread) = oneshot::channel();
        run_woken(|| {
            runtime.run_here(async move {
                futures_lite::future::yield_now().await;
                report.send(std::thread::current().id()).unwrap();
            })
        });
        assert_ne!(thread.recv().unwrap(), std::thread::current().id());
        runtime.shut_down();
    }

    #[test]
    fn a_woken_request_goes_on_on_the_waking_thread() {
        let runtime = Runtime::threaded(1).unwrap();
        let (wake, woken) = oneshot::channel();
        let (report, thread) = oneshot::channel();
        runtime.run_here(async move {
            woken.await.unwrap();
            report.send(std::thread::current().id()).unwrap();
        });
        run_woken(|| wake.send(()).unwrap());
        assert_eq!(thread.recv().unwrap(), std::thread::current().id());
        runtime.shut_down();
    }
}
