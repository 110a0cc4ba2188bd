//! A command under way, as its task and its client see it.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::Notify;

use crate::daemon::control::{Message, Progress};
use crate::fuse::Answer;
use crate::runtime::Runtime;

/// What the task shares with the client.
#[derive(Default)]
pub struct Job {
    progress: Mutex<Progress>,
    client_left: AtomicBool,
    leaving: Notify,
}

/// The client's end. Dropping it tells the task that the client has left.
struct Awaited {
    job: Arc<Job>,
    last: oneshot::AsyncReceiver<Message>,
}

impl Job {
    /// Runs `work` as a task of its own, which goes on even if the client leaves.
    pub fn start<Work>(runtime: &Runtime, work: impl FnOnce(Arc<Job>) -> Work) -> Box<dyn Answer>
    where
        Work: Future<Output = anyhow::Result<Value>> + Send + 'static,
    {
        let job = Arc::<Job>::default();
        let (work, (sender, last)) = (work(job.clone()), oneshot::channel());
        let task = async move {
            let failure = |error| Message::Failed(format!("{error:#}"));
            drop(sender.send(work.await.map_or_else(failure, Message::Done)));
        };
        runtime.spawn(task).detach();
        let last = last.into_future();
        Box::new(Awaited { job, last })
    }

    /// Says whether the client is still there.
    pub fn report(&self, progress: Progress) -> bool {
        *self.progress.lock() = progress;
        !self.client_left.load(Relaxed)
    }

    pub async fn until_client_leaves(&self) {
        self.leaving.notified().await;
    }
}

impl Answer for Awaited {
    fn progress(&self) -> String {
        Message::Progress(*self.job.progress.lock()).to_line()
    }
}

impl Future for Awaited {
    type Output = Option<String>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<String>> {
        let last = Pin::new(&mut self.last).poll(context);
        last.map(|message| Some(message.ok()?.to_line()))
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        self.job.client_left.store(true, Relaxed);
        self.job.leaving.notify_one();
    }
}
