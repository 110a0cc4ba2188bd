//! How the result of a request gets back to its caller.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;

type Sender<T> = oneshot::Sender<io::Result<T>>;

/// The result of a request, which was queued when it was made. Dropping this does not cancel it.
pub struct Completion<T>(oneshot::AsyncReceiver<io::Result<T>>);

impl<T> Completion<T> {
    /// Calls `submit` if the request passed its checks, and otherwise fails at once.
    pub(super) fn after<C>(checked: io::Result<C>, submit: impl FnOnce(C, Sender<T>)) -> Self {
        let (sender, receiver) = oneshot::async_channel();
        match checked {
            Ok(checked) => submit(checked, sender),
            Err(error) => _ = sender.send(Err(error)),
        }
        Self(receiver)
    }
}

impl<T> Future for Completion<T> {
    type Output = io::Result<T>;
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let stopped = |_| Err(io::Error::other("the device has been closed"));
        let received = Pin::new(&mut self.0).poll(context);
        received.map(|result| result.unwrap_or_else(stopped))
    }
}

/// The sending end of a [`Completion`].
pub(super) enum Responder {
    Data(Sender<Bytes>),
    Done(Sender<()>),
}

impl Responder {
    /// The caller may have gone away, which is its right.
    pub fn send(self, result: io::Result<Bytes>) {
        match self {
            Self::Data(sender) => _ = sender.send(result),
            Self::Done(sender) => _ = sender.send(result.map(drop)),
        }
    }
}
