//! The pending outcome of a batch, for async and blocking callers alike.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use parking_lot::Mutex;

use crate::Error;

/// Resolves once a batch is durable and visible to reads. Works on any runtime, or on none.
///
/// Dropping it does not cancel the batch.
#[derive(Debug)]
pub struct Commit(Arc<Mutex<Slot>>);

impl Commit {
    /// Returns a commit whose outcome is already known. For implementers of [`crate::Store`].
    pub fn ready(outcome: Result<(), Error>) -> Self {
        Self(Arc::new(Mutex::new(Slot { outcome: Some(outcome), waker: None })))
    }

    /// Returns a commit and the handle that resolves it. For implementers of [`crate::Store`].
    pub fn pending() -> (Self, Completer) {
        let slot = Arc::new(Mutex::new(Slot::default()));
        (Self(Arc::clone(&slot)), Completer(Some(slot)))
    }

    /// Blocks the thread until the commit resolves.
    pub fn wait(mut self) -> Result<(), Error> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match Pin::new(&mut self).poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(outcome) => return outcome,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl Future for Commit {
    type Output = Result<(), Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut slot = self.0.lock();
        if let Some(outcome) = &slot.outcome {
            return Poll::Ready(outcome.clone());
        }
        slot.waker = Some(context.waker().clone());
        Poll::Pending
    }
}

/// Resolves one [`Commit`]. If it is dropped unused, the commit fails with [`Error::Closed`].
#[derive(Debug)]
pub struct Completer(Option<Arc<Mutex<Slot>>>);

impl Completer {
    /// Resolves the commit with `outcome`.
    pub fn complete(mut self, outcome: Result<(), Error>) {
        self.resolve(outcome);
    }

    fn resolve(&mut self, outcome: Result<(), Error>) {
        let Some(slot) = self.0.take() else { return };
        let waker = {
            let mut slot = slot.lock();
            slot.outcome = Some(outcome);
            slot.waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl Drop for Completer {
    fn drop(&mut self) {
        self.resolve(Err(Error::Closed));
    }
}

#[derive(Debug, Default)]
struct Slot {
    outcome: Option<Result<(), Error>>,
    waker: Option<Waker>,
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
