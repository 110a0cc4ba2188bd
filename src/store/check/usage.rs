//! Compares what the volume records of each class with what its files add up to.

use std::collections::BTreeMap;

use super::items::Cursor;
use super::{Repair, Survey};
use crate::config::printable;
use crate::store::Result;
use crate::store::layout::key::{self, USAGE, VOLUME};
use crate::store::layout::object::ClassKey;
use crate::store::layout::usage::Usage;

/// A class whose item is lost gets its name back when it next creates a file.
pub(super) async fn check_usage(
    survey: &mut Survey,
    mut counted: BTreeMap<ClassKey, Usage>,
) -> Result<()> {
    let mut cursor = Cursor::over(key::table_from(VOLUME, USAGE, &[]));
    let mut stored = BTreeMap::new();
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        match Usage::decode(&key, &value) {
            Ok((class, names, usage)) => {
                counted.entry(class).or_default();
                stored.insert(class, (names, usage));
            }
            Err(error) => {
                survey.items.delete(&key);
                survey.note(None, Repair::Whole, error.to_string());
            }
        }
    }
    counted.remove(&ClassKey::NOBODY);
    for (class, right) in counted {
        let (names, usage) = stored.remove(&class).unwrap_or_default();
        if usage != right {
            let what = match &names.name[..] {
                "" => "the space of a class is miscounted".to_owned(),
                name => format!("the space of class `{}` is miscounted", printable(name)),
            };
            survey.items.put(&Usage::key(class), &right.encode(&names));
            survey.note(None, Repair::Whole, what);
        }
    }
    Ok(())
}
