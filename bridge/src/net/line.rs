//! Whether a client that waits for its response is still there.

use std::os::fd::{AsFd, OwnedFd};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A second handle on a connection, as an extension of its requests.
#[derive(Clone, Debug, Default)]
pub(crate) struct Line {
    socket: Option<Arc<OwnedFd>>,
    /// Some clients close their side as soon as they have sent, and still read. A later close is giving up.
    was_open: bool,
}

impl Line {
    pub(super) fn of(socket: impl AsFd) -> Self {
        Self { socket: socket.as_fd().try_clone_to_owned().ok().map(Arc::new), was_open: false }
    }

    /// Waits for `news`, unless the client gives up first.
    pub(crate) async fn attend<T>(&mut self, news: impl Future<Output = T>) -> Option<T> {
        let mut news = pin!(news);
        loop {
            let pause = Duration::from_millis(if self.was_open { 1000 } else { 100 });
            let (came, is_closed) =
                (tokio::time::timeout(pause, &mut news).await, self.is_closed());
            match came {
                _ if is_closed && self.was_open => return None,
                Ok(news) => return Some(news),
                Err(_) if is_closed => return Some(news.await),
                Err(_) => self.was_open = true,
            }
        }
    }

    fn is_closed(&self) -> bool {
        #[cfg(target_os = "linux")]
        let closed = PollFlags::RDHUP;
        #[cfg(not(target_os = "linux"))]
        let closed = PollFlags::HUP;
        let is_closed =
            |socket| poll(&mut [PollFd::new(socket, closed)], Some(&Timespec::default())) == Ok(1);
        self.socket.as_ref().is_some_and(is_closed)
    }
}
