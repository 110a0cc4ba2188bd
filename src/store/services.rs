//! The parts between the core and the data path. Each is made from those before it, and only those.

use std::sync::Arc;

use super::accounts::Accounts;
use super::budget::Budget;
use super::core::Core;
use super::draft::Committer;
use super::extents::Extents;
use super::handle::Handles;
use super::objects::Objects;
use super::reaper::Reaper;
use super::room::Room;
use super::snapshots::Catalog;
use super::sweeper::Sweeper;
use super::tiers::Tiers;
use super::transaction::Transactions;
use super::write_back::{Placer, WriteBack};

pub struct Services {
    pub core: Arc<Core>,
    pub budget: Arc<Budget>,
    pub catalog: Arc<Catalog>,
    pub accounts: Arc<Accounts>,
    pub objects: Arc<Objects>,
    pub tiers: Arc<Tiers>,
    pub committer: Arc<Committer>,
    pub extents: Arc<Extents>,
    pub reaper: Arc<Reaper>,
    pub sweeper: Arc<Sweeper>,
    pub handles: Arc<Handles>,
    pub placer: Arc<Placer>,
    pub write_back: Arc<WriteBack>,
    pub room: Arc<Room>,
    pub transactions: Arc<Transactions>,
}

impl Services {
    pub async fn on(core: Arc<Core>) -> Self {
        let budget = Budget::new(&core.space, &core.journal);
        let catalog = Catalog::load(&core).await;
        let accounts = Accounts::load(&core, &budget, &catalog).await;
        let objects = Objects::new(&core.journal.index, &catalog, &core.env.health);
        let tiers = Tiers::load(&core).await;
        let committer = Arc::new(Committer {
            journal: core.journal.clone(),
            budget: budget.clone(),
            catalog: catalog.clone(),
            accounts: accounts.clone(),
            fast_space: tiers.fast_space.clone(),
        });
        let extents = Extents::new(&core, &budget, &committer);
        let reaper = Reaper::new(&core, &budget, &committer);
        let sweeper = Sweeper::new(&core, &budget, &catalog, &committer);
        let handles = Handles::new(&core.env, &budget, &objects, &reaper);
        let placer = Placer::new(&core, &tiers, &committer, &extents);
        let write_back = WriteBack::new(&core, &objects, placer.clone());
        let room = Room::new(&core, &committer, &reaper, &write_back);
        let transactions = Transactions::new(&core, &committer, &reaper, &handles, &room);
        Self {
            core,
            budget,
            catalog,
            accounts,
            objects,
            tiers,
            committer,
            extents,
            reaper,
            sweeper,
            handles,
            placer,
            write_back,
            room,
            transactions,
        }
    }
}
