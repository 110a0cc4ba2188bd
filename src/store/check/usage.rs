//! Compares what the volume records of each class with what its files add up to.

use std::collections::BTreeMap;

use super::items::Cursor;
use super::{Repair, Survey};
use crate::config::printable;
use crate::store::Result;
use crate::store::accounts::Usage;
use crate::store::layout::key::{self, USAGE, VOLUME};
use crate::store::layout::object::ClassKey;
use crate::store::layout::usage::UsageRecord;

/// A class whose item is lost gets its name back when it next creates a file.
pub(super) async fn check_usage(
    survey: &mut Survey,
    mut counted: BTreeMap<ClassKey, Usage>,
) -> Result<()> {
    let (mut stored, mut cursor) = (
        BTreeMap::new(),
        Cursor::over(key::table_from(VOLUME, USAGE, &[])),
    );
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        match UsageRecord::decode(&key, &value) {
            Ok((class, record)) => {
                counted.entry(class).or_default();
                stored.insert(class, record);
            }
            Err(error) => {
                survey.items.delete(&key);
                survey.note(None, Repair::Whole, error.to_string());
            }
        }
    }
    counted.remove(&ClassKey::NOBODY);
    for (class, Usage { blocks, files, .. }) in counted {
        let old = stored.remove(&class).unwrap_or_default();
        if (old.blocks, old.files) != (blocks, files) {
            let what = match &old.name[..] {
                "" => "the space of a class is miscounted".to_owned(),
                name => format!("the space of class `{}` is miscounted", printable(name)),
            };
            let right = UsageRecord {
                blocks,
                files,
                ..old
            };
            survey.items.put(&UsageRecord::key(class), &right.encode());
            survey.note(None, Repair::Whole, what);
        }
    }
    Ok(())
}
