//! Making data durable on request.

use super::write::Writer;
use crate::governor::Work;
use crate::store::{Object, Result};
use crate::throttle::Pass;

/// After this, no later transaction survives a crash without the object's data as it is now.
pub async fn order_data(writer: &Writer, pass: &Pass, object: &Object) -> Result<()> {
    let locked = object.resident.lock_writing();
    let writing = writer.env.unless_killed(pass, locked).await?;
    writer.write_back.write_out(pass, &writing).await
}

/// Makes the object's data, and every transaction so far, durable.
pub async fn sync(writer: &Writer, pass: &Pass, object: &Object) -> Result<()> {
    let governor = &writer.env.governor;
    let call = governor.admit(pass, object.id().0, Work::Sync).await?;
    order_data(writer, pass, object).await?;
    writer.journal.sync(pass).await?;
    call.finish(0);
    Ok(())
}

/// Makes every object's data, and every transaction so far, durable.
pub async fn sync_all(writer: &Writer, pass: &Pass) -> Result<()> {
    let written = writer.write_back.write_out_all(pass.class);
    writer.env.unless_killed(pass, written).await??;
    writer.journal.sync(pass).await
}

/// As [`sync_all`], without the rates at which some policies leave a device idle.
pub async fn sync_for_unmount(writer: &Writer) -> Result<()> {
    let _uncapped = writer.env.governor.uncap_devices();
    sync_all(writer, &Pass::default()).await
}
