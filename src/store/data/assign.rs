//! Gives an object to another class.

use std::sync::Arc;

use super::write::Writer;
use crate::store::accounts::{Accounts, Names, Usage};
use crate::store::env::Env;
use crate::store::services::Services;
use crate::store::transaction::Transactions;
use crate::store::{Intent, Object, Result};
use crate::throttle::Pass;

pub struct Assigner {
    env: Arc<Env>,
    accounts: Arc<Accounts>,
    transactions: Arc<Transactions>,
    writer: Arc<Writer>,
}

impl Assigner {
    pub fn new(services: &Services, writer: &Arc<Writer>) -> Self {
        Self {
            env: services.core.env.clone(),
            accounts: services.accounts.clone(),
            transactions: services.transactions.clone(),
            writer: writer.clone(),
        }
    }

    pub async fn assign(
        &self,
        pass: &Pass,
        object: &Object,
        to: &Names,
        from: Option<&str>,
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
        // So no write has a charge to the former owner that it has yet to hand over.
        let _writing = self.writer.lock_for_change(pass, object).await?;
        let (accounts, to) = (self.accounts.clone(), to.clone());
        transaction.draft.update_state(object, move |state| {
            let usage = Usage::of(state.blocks(), 1);
            accounts.add(owner, || to, usage);
            accounts.give_back(std::mem::replace(&mut state.record.owner, owner), usage);
        });
        transaction.commit().await.map(|()| true)
    }
}
