//! What every family of calls needs: the way to a file, and a thread to take it on.

use std::sync::Arc;

use super::calls::{Call, Calls};
use super::credentials::confine_to;
use super::descriptor::{Budget, Descriptor, Payer};
use super::node::Node;
use super::nodes::Nodes;
use crate::backend::Result;
use crate::throttle::Pass;

pub struct Core {
    pub nodes: Nodes,
    pub calls: Arc<Calls>,
    pub budget: Budget,
}

/// The inside of a call.
pub struct Below {
    pub core: Arc<Core>,
    pub payer: Payer,
}

impl Core {
    /// Makes a call [at once](Calls::at_once).
    pub async fn call<T: Send + 'static>(
        self: &Arc<Self>,
        pass: &Pass,
        call: Call,
        work: impl Fn(&Below) -> rustix::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let below = self.below(pass);
        let done = self.calls.at_once(pass, call, move || work(&below));
        Ok(done.await?.value)
    }

    pub fn below(self: &Arc<Self>, pass: &Pass) -> Below {
        Below {
            core: self.clone(),
            payer: Payer::new(&self.calls, pass),
        }
    }
}

impl Below {
    pub fn reach(&self, node: &Arc<Node>) -> rustix::io::Result<Arc<Descriptor>> {
        let descriptor = self.core.nodes.reach(node, &self.payer)?;
        confine_to(&descriptor).map(|()| descriptor)
    }

    /// Opens the file with `open`, if the payer may have one more descriptor that lasts.
    pub fn lasting(
        &self,
        near: &Node,
        open: impl FnOnce() -> rustix::io::Result<std::os::fd::OwnedFd>,
    ) -> rustix::io::Result<Descriptor> {
        let (ticket, is_local) = (self.core.budget.take(&self.payer)?, near.mount.is_local);
        Ok(Descriptor::new(
            open()?,
            &self.payer,
            is_local,
            Some(ticket),
        ))
    }
}

impl std::ops::Deref for Below {
    type Target = Nodes;

    fn deref(&self) -> &Nodes {
        &self.core.nodes
    }
}
