//! Making data durable on request.

use std::sync::Arc;

use crate::governor::Work;
use crate::store::env::Env;
use crate::store::journal::Journal;
use crate::store::services::Services;
use crate::store::write_back::WriteBack;
use crate::store::{Object, Result};
use crate::throttle::Pass;

pub struct Syncer {
    env: Arc<Env>,
    journal: Arc<Journal>,
    write_back: Arc<WriteBack>,
}

impl Syncer {
    pub fn new(services: &Services) -> Self {
        Self {
            env: services.core.env.clone(),
            journal: services.core.journal.clone(),
            write_back: services.write_back.clone(),
        }
    }

    /// After this, no later transaction survives a crash without the object's data as it is now.
    pub async fn order_data(&self, pass: &Pass, object: &Object) -> Result<()> {
        let locked = object.resident.lock_writing();
        let writing = self.env.unless_killed(pass, locked).await?;
        self.write_back.write_out(pass, &writing).await
    }

    /// Makes the object's data, and every transaction so far, durable.
    pub async fn sync(&self, pass: &Pass, object: &Object) -> Result<()> {
        let governor = &self.env.governor;
        let call = governor
            .admit(pass, object.id().0, Work::Sync, || 0)
            .await?;
        self.order_data(pass, object).await?;
        self.journal.sync(pass).await?;
        call.finish(0);
        Ok(())
    }

    /// Makes every object's data, and every transaction so far, durable.
    pub async fn sync_all(&self, pass: &Pass) -> Result<()> {
        let written = self.write_back.write_out_all(pass.class);
        self.env.unless_killed(pass, written).await??;
        self.journal.sync(pass).await
    }

    /// As [`Self::sync_all`], without the rates at which some policies leave a device idle.
    pub async fn sync_for_unmount(&self) -> Result<()> {
        let _uncapped = self.env.governor.uncap_devices();
        self.sync_all(&Pass::default()).await
    }
}
