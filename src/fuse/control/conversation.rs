//! The daemon's end of one open control file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use fuser::{Errno, FileHandle};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::protocol::{Message, Progress, Request, ioctl_number};
use super::serve::serve;
use crate::classify::Ticket;
use crate::fuse::Result;
use crate::fuse::call::Call;
use crate::fuse::pseudo::PseudoHandle;
use crate::runtime::{MILLISECOND, Nanos, Runtime};

/// Not even SIGKILL ends a read that the daemon holds, so none is held longer than this.
const PROGRESS_EVERY: Nanos = 200 * MILLISECOND;

pub struct Conversation {
    job: Arc<Job>,
    reading: tokio::sync::Mutex<Reading>,
}

/// What a request under way shares with its client.
pub struct Job {
    progress: Mutex<Progress>,
    client_left: AtomicBool,
    leaving: Notify,
    _ticket: Ticket,
}

#[derive(Default)]
struct Reading {
    stage: Stage,
    unread: Bytes,
}

#[derive(Default)]
enum Stage {
    #[default]
    Unasked,
    Working(oneshot::AsyncReceiver<Message>),
    Answered,
}

impl Job {
    /// Says whether to go on. A long request stops once its client or the mount goes away.
    pub fn report(&self, call: &Call, progress: Progress) -> bool {
        *self.progress.lock() = progress;
        !self.client_left.load(Ordering::Relaxed) && !call.is_closing()
    }

    pub async fn until_client_leaves(&self) {
        self.leaving.notified().await;
    }
}

impl Call {
    pub async fn take_request(
        self,
        handle: FileHandle,
        number: u32,
        request: Vec<u8>,
    ) -> Result<()> {
        let handle = self.handles.pseudo(handle).ok_or(Errno::ENOTTY)?;
        let conversation = match &*handle {
            PseudoHandle::Control(conversation) if number == ioctl_number(request.len()) => {
                conversation
            }
            _ => return Err(Errno::ENOTTY.into()),
        };
        let mut reading = conversation.reading.lock().await;
        if !matches!(reading.stage, Stage::Unasked) {
            return Err(Errno::EBUSY.into());
        }
        let (answer, answered) = oneshot::channel();
        reading.stage = Stage::Working(answered.into_future());
        let (runtime, job) = (self.runtime().clone(), conversation.job.clone());
        // Now, while the caller waits and cannot change.
        let is_privileged = self.classifier.is_privileged(self.caller);
        let request = Request::parse(&request);
        let work = async move {
            let outcome = match request {
                Ok(request) => serve(&self, &job, request, is_privileged).await,
                Err(cause) => Err(anyhow::anyhow!(cause)),
            };
            let failure = |error| Message::Failed(format!("{error:#}"));
            drop(answer.send(outcome.map_or_else(failure, Message::Done)));
        };
        runtime.spawn(work).detach();
        Ok(())
    }
}

impl Conversation {
    pub fn new(ticket: Ticket) -> Self {
        let job = Job {
            progress: Mutex::default(),
            client_left: AtomicBool::new(false),
            leaving: Notify::new(),
            _ticket: ticket,
        };
        Self {
            job: Arc::new(job),
            reading: Default::default(),
        }
    }

    pub async fn read(&self, runtime: &Runtime, len: usize) -> Result<Bytes> {
        let due = runtime.now() + PROGRESS_EVERY;
        let mut reading = self.reading.lock().await;
        if reading.unread.is_empty()
            && let Stage::Working(answered) = &mut reading.stage
        {
            let message = match runtime.until(due, answered).await {
                None => Message::Progress(*self.job.progress.lock()),
                Some(answer) => {
                    reading.stage = Stage::Answered;
                    answer.map_err(|_| Errno::EIO)?
                }
            };
            let line = serde_json::to_string(&message).map_err(|_| Errno::EIO)? + "\n";
            reading.unread = line.into();
        }
        let len = len.min(reading.unread.len());
        Ok(reading.unread.split_to(len))
    }
}

impl Drop for Conversation {
    fn drop(&mut self) {
        self.job.client_left.store(true, Ordering::Relaxed);
        self.job.leaving.notify_one();
    }
}
