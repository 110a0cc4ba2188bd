//! Work that blocks its thread.

use std::cell::Cell;
use std::io;

thread_local! {
    static IS_LENT: Cell<bool> = const { Cell::new(false) };
}

/// Calls `work` on a thread that others can stand in for, if it should block for once.
pub fn lending_this_thread(work: impl FnOnce()) {
    IS_LENT.set(true);
    work();
    IS_LENT.set(false);
}

pub fn is_thread_lent() -> bool {
    IS_LENT.get()
}

/// For `work` that blocks, and so must stay off the threads that serve requests.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let (sender, result) = oneshot::channel();
    std::thread::Builder::new().spawn(move || drop(sender.send(work())))?;
    result.await.map_err(io::Error::other)
}
