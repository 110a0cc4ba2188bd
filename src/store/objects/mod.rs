//! Objects in memory: at most one copy of each, and only while something uses it.

mod dirty;
mod resident;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use dashmap::DashMap;
use foldhash::fast::RandomState;

pub use self::dirty::Run;
use self::resident::Residents;
pub use self::resident::{Mapping, Presence, Resident, SharedMapping, SoleMapping, State, Writing};
use super::error::{Error, Result};
use super::health::Health;
use super::journal::{Index, in_turn};
use super::layout::key::{self, PREFIX_BYTES, Table};
use super::layout::object::{Attributes, ObjectId, ObjectRecord};
use super::snapshots::{Catalog, View};
use crate::config::ClassId;
use crate::runtime::give_way;

pub struct Objects {
    index: Arc<Index>,
    catalog: Arc<Catalog>,
    residents: Arc<Residents>,
    /// Those that were in memory when the volume failed. Write-back then lets go of them, and their
    /// dirty data has to stay readable, since it is stored nowhere.
    stranded: OnceLock<Vec<Arc<Resident>>>,
    last_id: AtomicU64,
    /// Handles that outlast their object's stay in memory, with the class that last changed it.
    /// The object starts with both when it is loaded again.
    pub counted_handles: DashMap<ObjectId, (u32, ClassId), RandomState>,
}

impl Objects {
    pub fn new(index: &Arc<Index>, catalog: &Arc<Catalog>, health: &Health) -> Arc<Self> {
        let objects = Arc::new(Self {
            index: index.clone(),
            catalog: catalog.clone(),
            residents: Arc::default(),
            stranded: OnceLock::new(),
            last_id: AtomicU64::new(index.view().totals.last_object),
            counted_handles: DashMap::default(),
        });
        let weak = Arc::downgrade(&objects);
        health.before_failing(move || {
            if let Some(objects) = weak.upgrade() {
                objects.stranded.get_or_init(|| objects.in_memory());
            }
        });
        objects
    }

    /// Reads the object's record at the cost of `class`, unless it is in memory.
    pub async fn load(&self, class: ClassId, id: ObjectId) -> Result<Arc<Resident>> {
        give_way(class.0).await;
        let (view, resident) = (self.view_of(id)?, self.enter(id));
        if resident.state.lock().presence == Presence::Unread {
            let record = match view {
                Some(view) => Box::pin(view.record(in_turn(class))).await?,
                None => {
                    let stored = self.index.get(class, &key::record(id)).await?;
                    ObjectRecord::decode(&stored.ok_or(Error::NoSuchObject(id.0))?)?
                }
            };
            let mut state = resident.state.lock();
            if state.presence == Presence::Unread {
                (state.presence, state.record, state.size) =
                    (Presence::Stored, record, record.size);
                let counted = self.counted_handles.get(&id).map(|counted| *counted);
                (state.handles, state.last_class) = counted.unwrap_or_default();
            }
        }
        Ok(resident)
    }

    /// An object that is not committed yet, with one handle counted.
    pub fn create(&self, attributes: Attributes) -> Arc<Resident> {
        let resident = self.enter(ObjectId(self.last_id.fetch_add(1, Relaxed) + 1));
        let record = ObjectRecord {
            attributes,
            ..ObjectRecord::default()
        };
        *resident.state.lock() = State {
            presence: Presence::Uncommitted,
            record,
            handles: 1,
            ..State::default()
        };
        resident
    }

    /// An object that is stored nowhere, with one handle counted. Nobody else finds it by `id`.
    pub fn stand_in(&self, id: ObjectId, attributes: Attributes) -> Arc<Resident> {
        let resident = Resident::new(id, self.residents.clone());
        let mut state = resident.state.lock();
        (state.presence, state.handles) = (Presence::Stored, 1);
        state.record.attributes = attributes;
        drop(state);
        Arc::new(resident)
    }

    /// One item of an object's table.
    pub async fn item(
        &self,
        class: ClassId,
        object: ObjectId,
        table: Table,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        let key = |object| key::item(object, table as u8, key);
        match self.view_of(object)? {
            Some(view) => {
                Box::pin(async move { view.get(in_turn(class), &key(view.object)).await }).await
            }
            None => self.index.get(class, &key(object)).await,
        }
    }

    /// Keys and values from `from` on, in order. Fewer than `limit` means that there are no more.
    pub async fn items(
        &self,
        class: ClassId,
        object: ObjectId,
        table: Table,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let keys = |object| key::table_from(object, table as u8, from);
        let entries = match self.view_of(object)? {
            Some(view) => {
                Box::pin(async move { view.scan(in_turn(class), keys(view.object), limit).await })
                    .await?
            }
            None => self.index.scan(class, &keys(object), limit).await?,
        };
        Ok(entries
            .into_iter()
            .map(|(key, value)| (key.slice(PREFIX_BYTES..), value))
            .collect())
    }

    /// The objects with dirty data, in order.
    pub fn dirty(&self) -> Vec<Arc<Resident>> {
        let mut residents = self.in_memory();
        residents.retain(|resident| resident.state.lock().dirty.blocks() > 0);
        residents.sort_by_key(|resident| resident.id);
        residents
    }

    /// Fails for the id of an object in a snapshot that is gone.
    fn view_of(&self, id: ObjectId) -> Result<Option<View<'_>>> {
        View::of(&self.catalog, &self.index, id)
    }

    fn in_memory(&self) -> Vec<Arc<Resident>> {
        let slots = self.residents.iter();
        slots.filter_map(|slot| slot.upgrade()).collect()
    }

    /// An object is in the table before its record is read, so that nobody can change the record
    /// meanwhile.
    fn enter(&self, id: ObjectId) -> Arc<Resident> {
        let mut slot = self.residents.entry(id).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let resident = Arc::new(Resident::new(id, self.residents.clone()));
            *slot = Arc::downgrade(&resident);
            resident
        })
    }
}
