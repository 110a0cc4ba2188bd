//! Making data durable on request.

use crate::governor::Work;
use crate::store::{Object, Result, Store};
use crate::throttle::Pass;

impl Store {
    /// After this, no later transaction survives a crash without the object's data as it is now.
    pub async fn order_data(&self, pass: &Pass, object: &Object) -> Result<()> {
        let writing = self
            .unless_killed(pass, object.resident.lock_writing())
            .await?;
        self.write_back.write_out(pass, &writing).await
    }

    /// Makes the object's data, and every transaction so far, durable.
    pub async fn sync(&self, pass: &Pass, object: &Object) -> Result<()> {
        let call = self
            .env
            .governor
            .admit(pass, object.id().0, Work::Sync)
            .await?;
        self.order_data(pass, object).await?;
        self.journal.sync(pass).await?;
        call.finish(0);
        Ok(())
    }

    pub async fn sync_all(&self, pass: &Pass) -> Result<()> {
        self.unless_killed(pass, self.write_back.write_out_all(pass.class))
            .await??;
        self.journal.sync(pass).await
    }

    /// As [`Store::sync_all`], without the rates at which some policies leave a device idle.
    pub async fn sync_for_unmount(&self) -> Result<()> {
        let _uncapped = self.env.governor.uncap_devices();
        self.sync_all(&Pass::default()).await
    }
}
