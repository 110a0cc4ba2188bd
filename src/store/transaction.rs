//! A caller's change to items and attributes: a [`Draft`] that waits for its class's debts and for
//! space.

use std::pin::pin;
use std::sync::Arc;

use super::accounts::{Names, Usage};
use super::budget::{Intent, Portion};
use super::core::{Core, profile_key};
use super::draft::{Committer, Draft};
use super::env::Env;
use super::error::{Error, Result};
use super::handle::{Handles, Object};
use super::journal::{Journal, Origin};
use super::layout::era::Era;
use super::layout::key::{self, Table};
use super::layout::object::{Attributes, LINK_BYTES, ObjectId};
use super::objects::Presence;
use super::reaper::Reaper;
use super::room::Room;
use crate::throttle::Pass;

/// A transaction that is larger than this, and adds items, sets space aside for them.
const SMALL_RECORD_BYTES: usize = 1024;

pub struct Transactions {
    env: Arc<Env>,
    journal: Arc<Journal>,
    committer: Arc<Committer>,
    reaper: Arc<Reaper>,
    handles: Arc<Handles>,
    room: Arc<Room>,
}

/// Changes that become visible, and survive a crash, all together or not at all.
/// It takes no locks: the caller keeps others from changing what it has read.
pub struct Transaction<'a> {
    source: &'a Transactions,
    pub(super) draft: Draft<'a>,
    intent: Intent,
    /// Whose death ends the waits of the commit. `None` if it has to be made whatever happens.
    caller: Option<&'a Pass>,
    /// An object that loses its last link here dies no sooner than the commit.
    kept_alive: Vec<Object>,
    new_objects: u64,
    /// The one object whose xattrs or hard links grow, and by how many bytes.
    more_items: Option<Box<(Object, u64)>>,
}

impl Transactions {
    pub fn new(
        core: &Core,
        committer: &Arc<Committer>,
        reaper: &Arc<Reaper>,
        handles: &Arc<Handles>,
        room: &Arc<Room>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env: core.env.clone(),
            journal: core.journal.clone(),
            committer: committer.clone(),
            reaper: reaper.clone(),
            handles: handles.clone(),
            room: room.clone(),
        })
    }

    /// For tests that change items behind the back of the parts that own them.
    #[cfg(test)]
    pub fn draft(&self, class: crate::config::ClassId) -> Draft<'_> {
        self.committer.draft(class)
    }

    /// May wait for the class's debts or for space, so call it before taking locks.
    pub async fn begin<'a>(&'a self, pass: &'a Pass, intent: Intent) -> Result<Transaction<'a>> {
        let (env, class) = (&self.env, pass.class);
        env.health.writable()?;
        let paid = async {
            env.pool.pay_debt(class).await;
            self.reaper.keep_up(class).await
        };
        // A killed caller goes on at once, and leaves its class in debt.
        (env.unless_killed(pass, pin!(paid)).await).unwrap_or(Ok(()))?;
        (env.unless_killed(pass, pin!(self.room.make(class, intent)))).await??;
        Ok(Transaction {
            source: self,
            draft: self.committer.draft(class),
            intent,
            caller: Some(pass),
            kept_alive: Vec::new(),
            new_objects: 0,
            more_items: None,
        })
    }
}

impl<'a> Transaction<'a> {
    pub fn create(&mut self, attributes: Attributes) -> Object {
        let object = self.source.handles.create(attributes);
        self.update(&object, |_| {});
        self.new_objects += 1;
        object
    }

    /// `change` runs at the commit, on the attributes as they are then.
    pub fn update(
        &mut self,
        object: &Object,
        change: impl FnOnce(&mut Attributes) + Send + 'static,
    ) {
        self.kept_alive.push(object.clone());
        self.draft.update_state(&object.resident, |state| {
            change(&mut state.record.attributes)
        });
    }

    pub fn put(&mut self, object: ObjectId, table: Table, key: &[u8], value: &[u8]) {
        self.draft
            .record
            .put(&key::item(object, table as u8, key), value);
    }

    pub fn delete(&mut self, object: ObjectId, table: Table, key: &[u8]) {
        self.draft
            .record
            .delete(&key::item(object, table as u8, key));
    }

    /// The keys and values of the object's xattrs go from so many bytes to so many. The commit holds
    /// its owner to its limit for that.
    pub fn resize_xattrs(&mut self, object: &Object, [old_bytes, new_bytes]: [u64; 2]) {
        if new_bytes > old_bytes {
            self.charge_items(object, new_bytes - old_bytes);
        }
        self.update(object, move |attributes| {
            let others = attributes.xattr_bytes.saturating_sub(old_bytes);
            attributes.xattr_bytes = others.saturating_add(new_bytes);
        });
    }

    /// The object gets a further name. The commit holds its owner to its limit for that.
    pub fn charge_link(&mut self, object: &Object) {
        self.charge_items(object, LINK_BYTES);
    }

    fn charge_items(&mut self, object: &Object, bytes: u64) {
        let more = (self.more_items).get_or_insert_with(|| (object.clone(), 0).into());
        more.1 += bytes;
    }

    /// Keeps the measurements of the volume's devices, which fit in one item.
    pub fn put_profile(&mut self, profile: &[u8]) {
        self.draft.record.put(&profile_key(), profile);
    }

    /// Call it before a step that cannot be undone. A killed caller gives up here, or not at all, and
    /// so does one whose change snapshots leave no room for.
    pub(super) async fn pass_point_of_no_return(&mut self) -> Result<()> {
        let Some(pass) = self.caller.take() else {
            return Ok(());
        };
        let Committer {
            budget, catalog, ..
        } = &*self.source.committer;
        if catalog.newest().is_some() {
            Box::pin(
                budget
                    .ceiling
                    .grant_after_checkpoint(Intent::Bequeath, 1, || 0),
            )
            .await?;
        }
        self.source.journal.wait_until_ready(pass).await
    }

    /// Waits while the log or the open epoch is full, and if it is large, for space. A caller that
    /// is killed meanwhile changes nothing.
    pub async fn commit(self) -> Result<()> {
        self.commit_unless_after(None).await.map(drop)
    }

    /// As [`Self::commit`]. False if `era` has ended first, and then nothing has changed.
    pub(super) async fn commit_unless_after(mut self, era: Option<Era>) -> Result<bool> {
        if self.kept_alive.iter().any(Object::is_in_snapshot) {
            return Err(Error::InSnapshot);
        }
        let (env, caller) = (&self.source.env, self.caller);
        let committed = pin!(self.charge_and_commit(era));
        match caller {
            Some(pass) => env.unless_killed(pass, committed).await?,
            None => committed.await,
        }
    }

    async fn charge_and_commit(&mut self, only_in: Option<Era>) -> Result<bool> {
        let (source, class) = (self.source, self.draft.class);
        let mut _room = None;
        if self.intent != Intent::Keep && self.draft.record.len() > SMALL_RECORD_BYTES {
            let room = (source.room).for_items(class, self.intent, self.draft.item_bytes() as u64);
            _room = Some(Box::pin(room).await?);
        }
        let mut charge = None;
        if self.new_objects > 0 {
            let charged = source
                .committer
                .accounts
                .charge_files(class, self.new_objects);
            let owner = charge.insert(charged.await?).owner;
            for object in &self.kept_alive {
                let mut state = object.resident.state.lock();
                if state.presence == Presence::Uncommitted {
                    state.record.owner = owner;
                }
            }
        }
        let mut _for_items = None;
        if let Some((object, bytes)) = self.more_items.as_deref() {
            let record = object.resident.state.lock().record;
            let usage = Usage::of(record.item_blocks(*bytes) - record.item_blocks(0), 0);
            let charged = async move {
                source
                    .committer
                    .accounts
                    .charge(record.owner, &Names::default(), usage)
                    .await
            };
            _for_items = Some(Box::pin(charged).await?);
        }
        loop {
            let (era, mut _bequeathed) = (only_in.unwrap_or(source.committer.catalog.era()), None);
            self.draft.bequest.only_in = Some(era);
            if era != Era::default() {
                _bequeathed = Box::pin(self.prepare_bequest()).await?;
            }
            let is_made = self.draft.try_commit(Origin::Caller).await?;
            if let Some(charge) = charge.as_mut().filter(|_| is_made) {
                charge.hand_over(Usage::of(0, self.new_objects));
            }
            if is_made || only_in.is_some() {
                return Ok(is_made);
            }
        }
    }

    async fn prepare_bequest(&mut self) -> Result<Option<Portion<'a>>> {
        self.draft.look_up_items().await?;
        match self.caller {
            Some(_) => self.draft.room_for_bequest().await,
            None => Ok(None),
        }
    }
}
