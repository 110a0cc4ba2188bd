//! Reading an object's tables.

use bytes::Bytes;

use super::core::profile_key;
use super::layout::key::{self, PREFIX_BYTES, Table};
use super::{Intent, ObjectId, Result, Store};

use crate::throttle::Pass;

impl Store {
    pub async fn get(
        &self,
        pass: &Pass,
        object: ObjectId,
        table: Table,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        self.index
            .get(pass.class, &key::item(object, table as u8, key))
            .await
    }

    /// Keys and values from `from` on, in order. Fewer than `limit` means that there are no more.
    pub async fn scan(
        &self,
        pass: &Pass,
        object: ObjectId,
        table: Table,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let entries = self
            .index
            .scan(
                pass.class,
                &key::table_from(object, table as u8, from),
                limit,
            )
            .await?;
        Ok(entries
            .into_iter()
            .map(|(key, value)| (key.slice(PREFIX_BYTES..), value))
            .collect())
    }

    /// Keeps the measurements of the volume's devices, which fit in one item.
    pub async fn set_profile(&self, pass: &Pass, profile: &[u8]) -> Result<()> {
        let mut transaction = self.begin(pass, Intent::Keep).await?;
        transaction.draft.record.put(&profile_key(), profile);
        transaction.commit().await
    }
}
