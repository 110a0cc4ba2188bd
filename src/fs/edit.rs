//! The steps that operations are made of. Each keeps the tables and the counts in agreement.
//!
//! The caller holds the lock of every inode that a step is given. It begins the edit before it
//! locks, because beginning may wait for the class's debts.

use super::flags::Flags;
use super::inodes::{Inode, Inodes};
use super::items::{Place, StoredEntry, xattr_key};
use crate::backend::{Entry, Kind, LoadedInode, Result};
use crate::store::{
    Attributes, Intent, MAX_ITEM_VALUE_BYTES, Store, Table, Timestamp, Transaction,
};
use crate::throttle::Pass;

pub struct Edit<'a> {
    store: &'a Store,
    pub transaction: Transaction<'a>,
    now: Option<Timestamp>,
}

impl<'a> Edit<'a> {
    pub async fn begin(inodes: &'a Inodes, pass: &'a Pass, intent: Intent) -> Result<Self> {
        Ok(Self {
            store: &inodes.store,
            transaction: inodes.store.begin(pass, intent).await?,
            now: None,
        })
    }

    /// One time for the whole edit, read once the waiting is over.
    pub fn now(&mut self) -> Timestamp {
        *self.now.get_or_insert_with(|| self.store.now())
    }

    /// Changes the record, and its change time.
    pub fn update(&mut self, inode: &Inode, change: impl FnOnce(&mut Attributes) + Send + 'static) {
        let now = self.now();
        self.transaction.update(inode, move |attributes| {
            change(attributes);
            attributes.changed = now;
        });
    }

    pub fn add_entry(&mut self, directory: &Inode, entry: &Entry) {
        for (table, key, value) in entry.items() {
            self.transaction.put(directory.id(), table, &key, &value);
        }
        self.recount(directory, entry, Entry::count_in);
    }

    pub fn remove_entry(&mut self, directory: &Inode, entry: &Entry) {
        for (table, key, _) in entry.items() {
            self.transaction.delete(directory.id(), table, &key);
        }
        self.recount(directory, entry, Entry::count_out);
    }

    fn recount(&mut self, directory: &Inode, entry: &Entry, count: fn(&Entry, &mut Attributes)) {
        let (now, entry) = (self.now(), entry.clone());
        self.update(directory, move |attributes| {
            count(&entry, attributes);
            attributes.modified = now;
        });
    }

    pub fn add_link(&mut self, inode: &Inode, place: Place) {
        let is_first = inode.status().attributes.links == 0;
        if !is_first {
            self.transaction.charge_link(inode);
            self.transaction
                .put(inode.id(), Table::Names, &place.key(), &[]);
        }
        self.update(inode, move |attributes| {
            attributes.links += 1;
            if is_first {
                place.record_in(attributes);
                attributes.flags = Flags(attributes.flags).with_unnamed(false).0;
            }
        });
    }

    /// `heir` is another of the inode's names, to take the place of the one in its record.
    pub fn remove_link(&mut self, inode: &Inode, place: Place, heir: Option<Place>) {
        let attributes = inode.status().attributes;
        let is_recorded = Place::in_record(&attributes) == place;
        let heir = heir.filter(|_| is_recorded);
        if let Some(listed) = if is_recorded { heir } else { Some(place) } {
            self.transaction
                .delete(inode.id(), Table::Names, &listed.key());
        }
        let links = match inode.kind() {
            Kind::Directory => 0,
            _ => attributes.links.saturating_sub(1),
        };
        self.update(inode, move |attributes| {
            attributes.links = links;
            if let Some(heir) = heir {
                heir.record_in(attributes);
            }
        });
    }

    pub fn move_link(&mut self, inode: &Inode, from: Place, to: Place) {
        let is_recorded = Place::in_record(&inode.status().attributes) == from;
        if !is_recorded {
            self.transaction
                .delete(inode.id(), Table::Names, &from.key());
            self.transaction
                .put(inode.id(), Table::Names, &to.key(), &[]);
        }
        self.update(inode, move |attributes| {
            if is_recorded {
                to.record_in(attributes);
            }
        });
    }

    /// Turns the value `old` into `new`; `None` is an xattr that does not exist.
    /// A value is kept in pieces, and the first that is not full ends it.
    pub fn replace_xattr(
        &mut self,
        inode: &Inode,
        name: &[u8],
        old: Option<&[u8]>,
        new: Option<&[u8]>,
    ) {
        let count = |value: Option<&[u8]>| value.map_or(0, |v| v.len() / MAX_ITEM_VALUE_BYTES + 1);
        let mut pieces = new.unwrap_or_default().chunks(MAX_ITEM_VALUE_BYTES);
        for index in 0..count(new) {
            let piece = pieces.next().unwrap_or_default();
            self.transaction
                .put(inode.id(), Table::Xattrs, &xattr_key(name, index), piece);
        }
        for index in count(new)..count(old) {
            self.transaction
                .delete(inode.id(), Table::Xattrs, &xattr_key(name, index));
        }
        let bytes = |value: Option<&[u8]>| {
            (count(value) * xattr_key(name, 0).len() + value.map_or(0, <[u8]>::len)) as u64
        };
        self.transaction.resize_xattrs(inode, [old, new].map(bytes));
        let (name, existed, exists) = (name.to_vec(), old.is_some(), new.is_some());
        self.update(inode, move |attributes| {
            let flags = Flags(attributes.flags);
            attributes.flags = match (existed, exists) {
                (false, true) => flags.with_xattr(&name).unwrap_or(flags).0,
                (true, false) => flags.without_xattr(&name).0,
                _ => flags.0,
            };
        });
    }

    pub async fn commit(self) -> Result<()> {
        Ok(self.transaction.commit().await?)
    }
}
