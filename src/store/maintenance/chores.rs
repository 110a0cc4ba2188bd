//! Takes up the deletes and truncations that a crash cut short.

use crate::config::ClassId;
use crate::store::layout::key::{self, CHORES, VOLUME};
use crate::store::{Error, ObjectId, Result, Store};
use crate::throttle::Pass;

impl Store {
    /// Takes up the deletes and truncations that a crash cut short.
    pub fn resume_chores(&self) {
        self.reaper.expect_more(true);
        let store = self.clone();
        let resume = async move {
            if let Err(error) = store.do_chores().await {
                store.reaper.report("look for unfinished deletes", &error);
            }
            store.reaper.expect_more(false);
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
            keys.start = [&chore[..], &[0]].concat();
        }
        Ok(())
    }

    async fn do_chore(&self, class: ClassId, chore: &[u8]) -> Result<()> {
        let id = key::number(chore).ok_or_else(|| Error::damaged("a chore names no object"))?;
        let object = self.objects.load(class, ObjectId(id)).await?;
        self.reaper.keep_up(class).await?;
        if object.state.lock().die_if_unused() {
            self.reaper.reap_later(class, object);
            return Ok(());
        }
        (self.lock_for_change(&Pass::of(class), &object).await).map(drop)
    }
}
