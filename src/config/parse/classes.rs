//! The sections `[class.NAME]`.

use std::collections::{BTreeMap, HashMap};

use super::accounts::Accounts;
use super::document::{Result, TomlTable, Value};
use super::keys;
use crate::config::class::{Allow, Each};
use crate::config::principals::PrincipalKind;
use crate::config::values::unless_none;
use crate::config::{Class, ClassId, Config, DEFAULT_WEIGHT, Role, children, suggestion, tuning};

const MAX_CLASSES: usize = 10_000;
/// Each has the memory of a thousand classes set aside for it.
const MAX_CLASSES_WITH_EACH: usize = 8;
const MAX_LEVELS: usize = 16;
const MAX_NAME_BYTES: usize = 255;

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

/// Adds the classes in `sections` to the two that `config` starts with.
pub fn read(sections: &[Value], config: &mut Config, accounts: &mut Accounts) -> Result<Names> {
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
    let (mut ids, mut first_sections) = (Vec::new(), HashMap::new());
    for section in sections {
        let name = section.decoded(section.key)?;
        if name.trim().is_empty() || name.len() > MAX_NAME_BYTES {
            return Err(section.error(format!(
                "give the class a name of 1 to {MAX_NAME_BYTES} bytes"
            )));
        }
        if let Some(first) = first_sections.insert(name, *section) {
            return Err(section.repeats(&format!("class `{name}`"), first));
        }
        ids.push(*names.0.entry(name.to_owned()).or_insert_with(|| {
            config.classes.push(Class::new(name, DEFAULT_WEIGHT));
            ClassId(config.classes.len() as u32 - 1)
        }));
    }

    let mut tables = Vec::new();
    for (section, id) in sections.iter().zip(ids) {
        let table = section.table(&keys::CLASS)?;
        fill(&mut config.classes[id.index()], &table, &names, accounts)?;
        tables.push((id, table));
    }
    let mut with_each = tables.iter().filter_map(|(_, table)| table.get("each"));
    if let Some(excess) = with_each.nth(MAX_CLASSES_WITH_EACH) {
        return Err(excess.error(format!(
            "at most {MAX_CLASSES_WITH_EACH} classes may have `each`; merge some"
        )));
    }
    for (section, (id, table)) in sections.iter().zip(&tables) {
        if config.split_child_name(section.key).is_none() {
            tune(&mut config.classes[id.index()], table)?;
        }
    }
    name_children(sections, &tables, config, accounts)?;
    for (id, table) in &tables {
        if let Some(parent) = table.get("parent") {
            check_ancestors(config, *id).map_err(|cause| parent.error(cause))?;
        }
    }
    for (id, table) in &tables {
        if let Some((key, cause)) = config.reservation_above_limit(*id) {
            // A child may have the key from `each`.
            let section = sections.iter().find(|it| it.key == config.class(*id).name);
            let value = table.get(&key).or(section.copied());
            return Err(value.expect("the class has a section").error(cause));
        }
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
    accounts: &mut Accounts,
) -> Result<()> {
    class.parent = table.read("parent", |name| names.find(name, Some(&class.name)))?;
    let list = table.get("allow");
    class.allow = list.map(|list| allow(list, accounts)).transpose()?;
    class.each = table.get("each").map(each).transpose()?.map(Box::new);
    Ok(())
}

fn tune(class: &mut Class, table: &TomlTable) -> Result<()> {
    let is_child = class.role != Role::Ordinary;
    (table.values())
        .filter(|value| tuning::KEYS.contains(&value.key))
        .try_for_each(|value| {
            value.read(|text| {
                class.tune(
                    value.key,
                    if is_child {
                        unless_none(text)
                    } else {
                        Some(text)
                    },
                )
            })
        })
}

fn check_keys_of_child(table: &TomlTable, is_named: bool) -> Result<()> {
    table.values().try_for_each(|value| {
        children::check_key(value.key, is_named).map_err(|cause| value.error(cause))
    })
}

fn each(value: Value) -> Result<Each> {
    const EXAMPLE: &str = r#"write `each = { by = "user" }`, or `"group"` or `"cgroup"`"#;
    if !value.is_table() {
        return Err(value.error(format!("`each` is a table; {EXAMPLE}")));
    }
    let table = value.table(&keys::EACH)?;
    check_keys_of_child(&table, false)?;
    let by = table.read("by", str::parse)?;
    let by = by.ok_or_else(|| value.error(format!("`each` has no `by`; {EXAMPLE}")))?;
    let mut keys = Class::new("*", DEFAULT_WEIGHT);
    tune(&mut keys, &table)?;
    Ok(Each { by, keys })
}

/// A section such as `[class."people/alice"]` has the keys of one automatic child, over those in `each`.
fn name_children(
    sections: &[Value],
    tables: &[(ClassId, TomlTable)],
    config: &mut Config,
    accounts: &mut Accounts,
) -> Result<()> {
    let mut first_sections = HashMap::new();
    for (section, (id, table)) in sections.iter().zip(tables) {
        let Some((parent, by, word)) = config.split_child_name(section.key) else {
            continue;
        };
        check_keys_of_child(table, true)?;
        let member = accounts.member(*section, by, word)?;
        if let Some(member) = member.clone()
            && let Some(first) = first_sections.insert((parent, member), *section)
        {
            return Err(section.repeats(&format!("the {by} `{word}`"), first));
        }
        let mut child = config.new_child(parent, section.key, Role::Named(member));
        tune(&mut child, table)?;
        config.classes[id.index()] = child;
    }
    Ok(())
}

fn allow(list: Value, accounts: &mut Accounts) -> Result<Allow> {
    let mut allow = Allow::default();
    for item in list.items() {
        let name = item.text()?;
        match name.trim().strip_prefix('@') {
            Some(group) => {
                (allow.groups).extend(accounts.find(item, PrincipalKind::Group, group)?)
            }
            None => (allow.users).extend(accounts.find(item, PrincipalKind::User, &name)?),
        }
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
