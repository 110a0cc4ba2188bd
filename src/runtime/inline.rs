//! Lets the thread that completes an I/O finish the request too, which saves a hand-off.

use std::cell::RefCell;
use std::collections::VecDeque;

use async_task::Runnable;

use super::long_work::poll_task;

thread_local! {
    static WOKEN: RefCell<Option<VecDeque<Runnable>>> = const { RefCell::new(None) };
}

/// Calls `work`, then runs on this thread the requests that it woke. The caller must hold no lock,
/// since those requests may need it.
pub fn run_woken<T>(work: impl FnOnce() -> T) -> T {
    if WOKEN.with_borrow(Option::is_some) {
        return work();
    }
    WOKEN.set(Some(VecDeque::new()));
    let result = work();
    while let Some(runnable) = WOKEN.with_borrow_mut(|woken| woken.as_mut()?.pop_front()) {
        poll_task(runnable);
    }
    WOKEN.set(None);
    result
}

/// Hands `runnable` back if this thread is not inside [`run_woken`].
pub(super) fn keep_on_this_thread(runnable: Runnable) -> Option<Runnable> {
    WOKEN.with_borrow_mut(|woken| match woken {
        Some(woken) => {
            woken.push_back(runnable);
            None
        }
        None => Some(runnable),
    })
}
