//! One request: who makes it, and which class pays for it.

use std::ops::Deref;
use std::sync::Arc;

use fuser::{Errno, INodeNo};

use super::Result;
use super::pseudo::Pseudo;
use super::server::Server;
use crate::backend::Backend;
use crate::classify::{Caller, Rights};
use crate::fs::Inode;
use crate::store::ObjectId;
use crate::throttle::Pass;

/// The volume stays open for as long as a call exists.
pub struct Call {
    server: Arc<Server>,
    pub caller: Caller,
}

impl Call {
    pub fn new(server: &Arc<Server>, caller: Caller) -> Result<Self> {
        server.begin_call();
        let call = Self {
            server: server.clone(),
            caller,
        };
        match server.is_closing() {
            true => Err(Errno::ENOTCONN.into()),
            false => Ok(call),
        }
    }

    /// Reads `/proc`, so ask only when the answer matters.
    pub fn rights(&self) -> Rights {
        Rights::of(self.caller)
    }

    /// The inode, and the caller's pass for it.
    pub async fn inode(&self, number: INodeNo) -> Result<(Pass, Inode)> {
        self.directory_for(number, &[]).await
    }

    /// The directory, and the caller's pass for the `name` in it.
    pub async fn directory_for(&self, number: INodeNo, name: &[u8]) -> Result<(Pass, Inode)> {
        let identity = self.classifier.identify(self.caller).await;
        let pass = identity.pass(None);
        let inode = self.load(&pass, number).await?;
        if !identity.needs_path() {
            return Ok((pass, inode));
        }
        // Boxed, to keep the future of every request small.
        let path = Box::pin(self.fs.path(&pass, &inode)).await?;
        let path = path.map(|path| match (&path[..], name) {
            (_, []) => path,
            (b"/", _) => [&path, name].concat(),
            _ => [&path, &b"/"[..], name].concat(),
        });
        Ok((identity.pass(path.as_deref()), inode))
    }

    /// A pseudo-file is no inode, so whatever would change one ends here.
    pub async fn load(&self, pass: &Pass, number: INodeNo) -> Result<Inode> {
        match Pseudo::numbered(number) {
            Some(_) => Err(Errno::EPERM.into()),
            None => Ok(self.fs.inode(pass, ObjectId(number.0)).await?),
        }
    }
}

impl Deref for Call {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.server.end_call();
    }
}
