//! Takes up the deletes and truncations that a crash or a lack of space cut short. Each has left a *chore*: an item of
//! the volume that names its object.

use std::sync::Arc;

use crate::config::ClassId;
use crate::store::data::Writer;
use crate::store::env::Env;
use crate::store::journal::Index;
use crate::store::layout::key::{self, CHORES, VOLUME};
use crate::store::objects::Objects;
use crate::store::reaper::Reaper;
use crate::store::services::Services;
use crate::store::{Error, ObjectId, Result};
use crate::throttle::Pass;

pub struct Chores {
    env: Arc<Env>,
    index: Arc<Index>,
    objects: Arc<Objects>,
    reaper: Arc<Reaper>,
    writer: Arc<Writer>,
}

impl Chores {
    pub fn new(services: &Services, writer: &Arc<Writer>) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            index: services.core.journal.index.clone(),
            objects: services.objects.clone(),
            reaper: services.reaper.clone(),
            writer: writer.clone(),
        })
    }

    /// Goes through the chores once, in the background.
    pub fn resume(self: &Arc<Self>) {
        self.reaper.begin_search();
        let chores = self.clone();
        let resume = async move {
            if let Err(error) = chores.do_chores().await {
                chores.reaper.report("look for unfinished deletes", &error);
            }
            chores.reaper.end_search();
        };
        self.env.runtime.spawn(resume).detach();
    }

    async fn do_chores(&self) -> Result<()> {
        let class = ClassId::MAINTENANCE;
        let mut keys = key::table_from(VOLUME, CHORES, &[]);
        while let Some((chore, _)) = self.index.scan(class, &keys, 1).await?.pop() {
            match self.do_chore(class, &chore).await {
                // If the object is gone, this mount made the chore and has done it since.
                Ok(()) | Err(Error::NoSuchObject(_)) => {}
                Err(Error::ReadOnly(_)) => {
                    self.env.health.until_writable().await?;
                    continue;
                }
                Err(error) => self
                    .reaper
                    .report("finish a delete or a truncation", &error),
            }
            keys.start = key::key_after(&chore);
        }
        Ok(())
    }

    async fn do_chore(&self, class: ClassId, chore: &[u8]) -> Result<()> {
        let id = key::number(chore).ok_or_else(|| Error::damaged("a chore names no object"))?;
        let object = self.objects.load(class, ObjectId(id)).await?;
        self.reaper.keep_up(class).await?;
        let (dies, owner) = {
            let mut state = object.state.lock();
            (state.die_if_unused(), state.record.owner)
        };
        if dies {
            self.reaper.reap_later(class, owner, object);
            return Ok(());
        }
        (self.writer.lock_for_change(&Pass::of(class), &object).await).map(drop)
    }
}
