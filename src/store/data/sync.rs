//! Making data durable on request.

use super::write::Writer;
use crate::governor::Work;
use crate::store::{Object, Result};
use crate::throttle::Pass;

/// After this, no later transaction survives a crash without the object's data as it is now.
pub async fn order_data(writer: &Writer, pass: &Pass, object: &Object) -> Result<()> {
    let writing = writer
        .env
        .unless_killed(pass, object.resident.lock_writing())
        .await?;
    writer.write_back.write_out(pass, &writing).await
}

/// Makes the object's data, and every transaction so far, durable.
pub async fn sync(writer: &Writer, pass: &Pass, object: &Object) -> Result<()> {
    let call = writer
        .env
        .governor
        .admit(pass, object.id().0, Work::Sync)
        .await?;
    order_data(writer, pass, object).await?;
    writer.journal.sync(pass).await?;
    call.finish(0);
    Ok(())
}

/// Makes every object's data, and every transaction so far, durable.
pub async fn sync_all(writer: &Writer, pass: &Pass) -> Result<()> {
    writer
        .env
        .unless_killed(pass, writer.write_back.write_out_all(pass.class))
        .await??;
    writer.journal.sync(pass).await
}

/// As [`sync_all`], without the rates at which some policies leave a device idle.
pub async fn sync_for_unmount(writer: &Writer) -> Result<()> {
    let _uncapped = writer.env.governor.uncap_devices();
    sync_all(writer, &Pass::default()).await
}
