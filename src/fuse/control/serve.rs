//! Carries out each kind of request. Every request is a task of its own, and must not block.

use anyhow::ensure;
use serde_json::{Value, to_value};

use super::conversation::Job;
use super::protocol::Request;
use crate::fuse::call::Call;
use crate::throttle::Pass;

pub async fn serve(call: &Call, job: &Job, request: Request) -> anyhow::Result<Value> {
    ensure!(
        request.is_open_to_all() || call.is_by_root() || call.caller.uid == call.owner.uid,
        "only root and the user who mounted the volume may do that"
    );
    Ok(match request {
        Request::Sync => to_value(sync(call).await?)?,
        Request::Reload => to_value(call.reload().await?)?,
    })
}

async fn sync(call: &Call) -> anyhow::Result<()> {
    if !call.options.read_only {
        let identity = call.classifier.identify(call.caller).await;
        let pass = identity.map_or_else(Pass::default, |identity| identity.pass(None));
        call.store().sync_all(&pass).await?;
    }
    Ok(())
}
