//! One request: who makes it, and which class pays for it.

use std::ops::Deref;
use std::sync::Arc;

use fuser::{Errno, INodeNo};

use super::errno::Result;
use super::open_files::FileState;
use super::pseudo::backend_id;
use super::request::Target;
use super::server::Server;
use crate::backend::Backend;
use crate::classify::{Caller, CallerIdentity, Rights};
use crate::throttle::Pass;

/// The backend stays open for as long as a call exists.
pub struct Call<B: Backend> {
    server: Arc<Server<B>>,
    pub caller: Caller,
    pub(super) identity: Arc<CallerIdentity>,
}

impl<B: Backend> Call<B> {
    pub(super) async fn begin(server: &Arc<Server<B>>, caller: Caller) -> Result<Self> {
        let identity = server.classifier.identify(caller).await;
        server.begin_call();
        let call = Self {
            server: server.clone(),
            caller,
            identity,
        };
        match call.is_closing() {
            true => Err(Errno::ENOTCONN.into()),
            false => Ok(call),
        }
    }

    /// Reads `/proc`, so ask only when the answer matters.
    pub(super) fn rights(&self) -> Rights {
        Rights::of(self.caller)
    }

    /// The caller's pass for work that is about no file.
    pub async fn pass(&self) -> Pass {
        self.classifier.identify(self.caller).await.pass(None)
    }

    /// The inode, and the caller's pass for it.
    pub(super) async fn inode(&self, number: INodeNo) -> Result<(Pass, B::Inode)> {
        self.directory_for(number, &[]).await
    }

    /// The directory, and the caller's pass for the `name` in it.
    pub(super) async fn directory_for(
        &self,
        number: INodeNo,
        name: &[u8],
    ) -> Result<(Pass, B::Inode)> {
        let identity = &self.identity;
        let pass = identity.pass_to_find_file();
        let inode = self.load(&pass, number).await?;
        if !identity.needs_path() {
            return Ok((pass, inode));
        }
        // Boxed, to keep the future of every request small.
        let path = Box::pin(self.backend.path(&pass, &inode)).await?;
        let path = path.map(|path| match (&path[..], name) {
            (_, []) => path,
            (b"/", _) => [&path, name].concat(),
            _ => [&path, &b"/"[..], name].concat(),
        });
        Ok((identity.pass(path.as_deref()), inode))
    }

    /// The open file, and the caller's pass for moving `bytes` through it.
    pub(super) fn file(
        &self,
        target: Target,
        bytes: u64,
    ) -> impl Future<Output = Result<(Pass, Arc<FileState<B>>)>> {
        // Boxed, so that a request that is parked later does not keep the room for this.
        Box::pin(self.files.for_call(&self.identity, target, bytes))
    }

    pub(super) async fn load(&self, pass: &Pass, number: INodeNo) -> Result<B::Inode> {
        Ok(self.backend.inode(pass, backend_id(number)?).await?)
    }
}

impl<B: Backend> Deref for Call<B> {
    type Target = Server<B>;

    fn deref(&self) -> &Server<B> {
        &self.server
    }
}

impl<B: Backend> Drop for Call<B> {
    fn drop(&mut self) {
        self.server.end_call();
    }
}
