//! The sections `[class.NAME]`.

use std::collections::BTreeMap;

use super::document::{Result, TomlTable, Value, optional, whole_number};
use super::keys;
use super::settings::size;
use crate::config::class::Allow;
use crate::config::principals::{PrincipalKind, Principals};
use crate::config::{
    Class, ClassId, Config, DEFAULT_WEIGHT, Rates, parse_duration, parse_rate, suggestion,
};

const MAX_CLASSES: usize = 10_000;
const MAX_LEVELS: usize = 16;
const MAX_NAME_BYTES: usize = 255;
const MAX_WEIGHT: u64 = 10_000;
const MAX_IOPS: u64 = 1_000_000_000;

/// The ids of the classes that a file may refer to.
pub struct Names(BTreeMap<String, ClassId>);

impl Names {
    /// The error for an unknown name suggests a known one, but never `unfit`.
    pub fn find(&self, name: &str, unfit: Option<&str>) -> std::result::Result<ClassId, String> {
        self.0
            .get(name)
            .or_else(|| self.0.get(name.trim()))
            .copied()
            .ok_or_else(|| {
                let known = self.0.keys().map(String::as_str);
                let remedy = suggestion(name, known.filter(|known| Some(*known) != unfit));
                format!("unknown class, with no section `[class.{name}]`; {remedy}")
            })
    }
}

/// Adds the file's classes to the two that `config` starts with.
pub fn read(
    section: Option<Value>,
    config: &mut Config,
    principals: &mut Principals,
) -> Result<Names> {
    let sections = section.map_or(Ok(Vec::new()), Value::entries)?;
    if let Some(excess) = sections.get(MAX_CLASSES) {
        return Err(excess.error(format!(
            "a file may have at most {MAX_CLASSES} classes; merge some"
        )));
    }
    let mut names = Names(
        config
            .classes_by_id()
            .map(|(id, class)| (class.name.clone(), id))
            .collect(),
    );
    let mut ids = Vec::new();
    for section in &sections {
        let name = section.decoded(section.key)?;
        if name.trim().is_empty() || name.len() > MAX_NAME_BYTES {
            return Err(section.error(format!(
                "give the class a name of 1 to {MAX_NAME_BYTES} bytes"
            )));
        }
        ids.push(*names.0.entry(name.to_owned()).or_insert_with(|| {
            config.classes.push(Class::new(name, DEFAULT_WEIGHT));
            ClassId(config.classes.len() as u32 - 1)
        }));
    }

    let mut tables = Vec::new();
    for (section, id) in sections.iter().zip(ids) {
        let table = section.table(keys::CLASS)?;
        fill(&mut config.classes[id.index()], &table, &names, principals)?;
        tables.push((id, table));
    }
    for (id, table) in &tables {
        if let Some(parent) = table.get("parent") {
            check_ancestors(config, *id).map_err(|cause| parent.error(cause))?;
        }
    }
    for (id, table) in &tables {
        check_reservation(config, *id, table)?;
        if let Some(allow) = table.get("allow").filter(|_| config.holds_default(*id)) {
            return Err(allow.error(
                "`default` takes whoever no rule matches, so neither it nor a class above it can have `allow`; remove the list",
            ));
        }
    }
    Ok(names)
}

fn fill(
    class: &mut Class,
    table: &TomlTable,
    names: &Names,
    principals: &mut Principals,
) -> Result<()> {
    if let Some(weight) = table.read("weight", whole_number(1..=MAX_WEIGHT))? {
        class.weight = weight as u32;
    }
    class.parent = table.read("parent", |name| names.find(name, Some(&class.name)))?;
    class.limit = rates(table, "limit")?;
    class.reserve = rates(table, "reserve")?;
    class.burst_bytes = table.read("burst", size)?;
    class.latency_target = table.read("latency", optional(parse_duration))?;
    class.tier = table.read("tier", str::parse)?;
    class.fast_space_bytes = table.read("fast_space", size)?;
    class.allow = table
        .get("allow")
        .map(|list| allow(list, principals))
        .transpose()?;
    Ok(())
}

fn rates(table: &TomlTable, stem: &str) -> Result<Rates> {
    let bytes = |ending| table.read(&format!("{stem}{ending}"), optional(parse_rate));
    let operations = |ending| {
        let key = format!("{stem}{ending}_iops");
        table.read(&key, optional(whole_number(1..=MAX_IOPS)))
    };
    Ok(Rates {
        bytes: bytes("")?,
        read_bytes: bytes("_read")?,
        write_bytes: bytes("_write")?,
        operations: operations("")?,
        read_operations: operations("_read")?,
        write_operations: operations("_write")?,
    })
}

fn allow(list: Value, principals: &mut Principals) -> Result<Allow> {
    let mut allow = Allow::default();
    for item in list.items() {
        item.read(|name| {
            match name.trim().strip_prefix('@') {
                Some(group) => allow
                    .groups
                    .extend(principals.find(PrincipalKind::Group, group)?),
                None => allow
                    .users
                    .extend(principals.find(PrincipalKind::User, name)?),
            }
            Ok(())
        })?;
    }
    Ok(allow)
}

fn check_ancestors(config: &Config, id: ClassId) -> std::result::Result<(), String> {
    let mut names = Vec::new();
    for class in config.lineage(id) {
        if let Some(start) = names.iter().position(|name| *name == class.name) {
            let circle = names[start..].join(" -> ");
            return Err(format!(
                "the parents form a loop, {circle} -> {}; remove one `parent`",
                class.name
            ));
        }
        if names.len() == MAX_LEVELS {
            return Err(format!(
                "classes may nest at most {MAX_LEVELS} levels deep; choose a higher `parent`"
            ));
        }
        names.push(class.name.as_str());
    }
    Ok(())
}

fn check_reservation(config: &Config, id: ClassId, table: &TomlTable) -> Result<()> {
    let reserve = config.class(id).reserve;
    for class in config.lineage(id) {
        if let Some((key, ending)) = excess(reserve, class.limit) {
            let message = format!(
                "the reservation `reserve{key}` is above `limit{ending}` of class `{}`; lower the one or raise the other",
                class.name
            );
            let value = table
                .get(&format!("reserve{key}"))
                .expect("the reservation was read from this key");
            return Err(value.error(message));
        }
    }
    Ok(())
}

/// Finds a reservation that is above a limit, and gives the endings of their two keys, such as
/// `_read` for `reserve_read`.
fn excess(reserve: Rates, limit: Rates) -> Option<(&'static str, &'static str)> {
    let keyed = |rates: Rates| {
        [
            [
                ("", rates.bytes),
                ("_read", rates.read_bytes),
                ("_write", rates.write_bytes),
            ],
            [
                ("_iops", rates.operations),
                ("_read_iops", rates.read_operations),
                ("_write_iops", rates.write_operations),
            ],
        ]
    };
    keyed(reserve).into_iter().zip(keyed(limit)).find_map(
        |([both, read, write], [on_both, on_read, on_write])| {
            let sum = |a: Option<u64>, b: Option<u64>| Some(a?.saturating_add(b?));
            [
                (both, on_both),
                (read, on_read),
                (write, on_write),
                (read, on_both),
                (write, on_both),
                ((write.0, sum(read.1, write.1)), on_both),
                (both, (on_write.0, sum(on_read.1, on_write.1))),
            ]
            .into_iter()
            .find(|((_, floor), (_, ceiling))| ceiling.is_some() && floor > ceiling)
            .map(|((floor, _), (ceiling, _))| (floor, ceiling))
        },
    )
}
