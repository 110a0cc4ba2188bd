//! One open of `.qosfs/control`. It takes one request in an ioctl, and gives lines to read until
//! the last. What they say is the daemon's business.

use std::sync::Arc;

use bytes::Bytes;
use fuser::Errno;

use crate::classify::Ticket;
use crate::fuse::errno::Result;
use crate::runtime::{MILLISECOND, Nanos, Runtime};

/// Not even SIGKILL ends a read that the daemon holds, so none is held longer than this.
const PROGRESS_EVERY: Nanos = 200 * MILLISECOND;

/// The work on a request. It ends in the last line, or in `None` if the work was lost.
/// If the client leaves before that, the answer is dropped, which tells the work to stop if it can.
pub trait Answer: Future<Output = Option<String>> + Send + Unpin {
    /// A line for the meantime.
    fn progress(&self) -> String;
}

pub struct Conversation {
    ticket: Arc<Ticket>,
    reading: tokio::sync::Mutex<Reading>,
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
    Working(Box<dyn Answer>),
    Answered,
}

/// The number of the ioctl that hands over a request of this length.
pub fn ioctl_number(request_bytes: usize) -> u32 {
    nix::request_code_write!(b'q', 0x51, request_bytes) as u32
}

impl Conversation {
    pub fn new(ticket: Ticket) -> Self {
        Self {
            ticket: Arc::new(ticket),
            reading: Default::default(),
        }
    }

    /// Calls `start` unless there has been a request already.
    pub async fn ask(&self, start: impl FnOnce(Arc<Ticket>) -> Box<dyn Answer>) -> Result<()> {
        let mut reading = self.reading.lock().await;
        if !matches!(reading.stage, Stage::Unasked) {
            return Err(Errno::EBUSY.into());
        }
        reading.stage = Stage::Working(start(self.ticket.clone()));
        Ok(())
    }

    pub async fn read(&self, runtime: &Runtime, len: usize) -> Result<Bytes> {
        let due = runtime.now() + PROGRESS_EVERY;
        let mut reading = self.reading.lock().await;
        if reading.unread.is_empty()
            && let Stage::Working(answer) = &mut reading.stage
        {
            let line = match runtime.until(due, &mut *answer).await {
                None => answer.progress(),
                Some(last) => {
                    reading.stage = Stage::Answered;
                    last.ok_or(Errno::EIO)?
                }
            };
            reading.unread = (line + "\n").into();
        }
        let len = len.min(reading.unread.len());
        Ok(reading.unread.split_to(len))
    }
}
