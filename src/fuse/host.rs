//! What requests need from the daemon that has mounted the server.

use std::sync::Arc;

use super::call::Call;
use super::pseudo_files::Answer;
use crate::backend::Backend;
use crate::classify::Ticket;

pub trait Host: Send + Sync + 'static {
    type Backend: Backend;

    /// Whether the backend is read-only and a remount could change that.
    ///
    /// The kernel sends no change while it takes the mount for read-only. So one that arrives
    /// follows a remount, which the daemon may not have noticed yet.
    fn may_have_missed_remount(&self) -> bool;

    /// Has the backend do as the mount's flags now say, if it can.
    fn catch_up(&self) -> impl Future<Output = ()> + Send;

    /// Starts on a request that came through `.qosfs/control`, while its caller still waits in the
    /// ioctl. The work keeps `call` and `ticket` until it ends.
    fn start_command(
        self: Arc<Self>,
        call: Call<Self::Backend>,
        ticket: Arc<Ticket>,
        request: &[u8],
    ) -> Box<dyn Answer>;
}
