//! Gives an object to another class.

use std::sync::Arc;

use super::write::Writer;
use crate::store::accounts::{Accounts, Names, Usage};
use crate::store::env::Env;
use crate::store::layout::key::key_after;
use crate::store::objects::Objects;
use crate::store::services::Services;
use crate::store::transaction::Transactions;
use crate::store::{Intent, Object, ObjectId, Result, Table};
use crate::throttle::Pass;

const XATTRS_PER_STEP: usize = 256;

pub struct Assigner {
    env: Arc<Env>,
    accounts: Arc<Accounts>,
    objects: Arc<Objects>,
    transactions: Arc<Transactions>,
    writer: Arc<Writer>,
}

impl Assigner {
    pub fn new(services: &Services, writer: &Arc<Writer>) -> Self {
        Self {
            env: services.core.env.clone(),
            accounts: services.accounts.clone(),
            objects: services.objects.clone(),
            transactions: services.transactions.clone(),
            writer: writer.clone(),
        }
    }

    /// What `keep_xattrs` gives has to keep others from changing the object's xattrs. It is awaited
    /// only once the class has paid its debts.
    pub async fn assign(
        &self,
        pass: &Pass,
        object: &Object,
        to: &Names,
        from: Option<&str>,
        keep_xattrs: impl Future<Output = impl Send>,
    ) -> Result<bool> {
        self.env.format.require_second()?;
        let (object, owner) = (&object.resident, to.key());
        let is_wanted = || {
            let former = object.state.lock().record.owner;
            former != owner && from.is_none_or(|from| self.accounts.is_called(former, from))
        };
        if !is_wanted() {
            return Ok(false);
        }
        // The record of an upgraded volume grows by its owner.
        let mut transaction = self.transactions.begin(pass, Intent::Stretch).await?;
        let _xattrs = keep_xattrs.await;
        // So no write has a charge to the former owner that it has yet to hand over.
        let _writing = self.writer.lock_for_change(pass, object).await?;
        let xattr_bytes = self.count_xattrs(pass, object.id).await?;
        let (accounts, to) = (self.accounts.clone(), to.clone());
        transaction.draft.update_state(object, move |state| {
            state.record.attributes.xattr_bytes = xattr_bytes;
            let usage = Usage::of(state.blocks(), 1);
            accounts.add(owner, || to, usage);
            accounts.give_back(std::mem::replace(&mut state.record.owner, owner), usage);
        });
        transaction.commit().await.map(|()| true)
    }

    /// An object that has had no owner has not kept count.
    async fn count_xattrs(&self, pass: &Pass, object: ObjectId) -> Result<u64> {
        let (mut from, mut bytes) = (Vec::new(), 0);
        loop {
            let items =
                (self.objects).items(pass.class, object, Table::Xattrs, &from, XATTRS_PER_STEP);
            let items = items.await?;
            bytes += (items.iter())
                .map(|(key, value)| (key.len() + value.len()) as u64)
                .sum::<u64>();
            match items.get(XATTRS_PER_STEP - 1) {
                Some((last, _)) => from = key_after(last),
                None => return Ok(bytes),
            }
        }
    }
}
