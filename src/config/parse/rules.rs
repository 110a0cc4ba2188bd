//! The sections `[[rule]]`.

use std::os::unix::ffi::OsStrExt;

use super::classes::Names;
use super::document::{Table, Value};
use super::{Result, keys};
use crate::config::accounts::{Accounts, Kind, numbered};
use crate::config::pattern::Pattern;
use crate::config::rule::Account;
use crate::config::{Condition, Rule};

const MAX_RULES: usize = 100_000;
/// The kernel keeps no more of a process's name.
const PROCESS_NAME_BYTES: usize = 15;

/// What one item of a key stands for, or why it is wrong.
type Meaning<T> = std::result::Result<Vec<T>, String>;

pub fn read(sections: Value, names: &Names, accounts: &mut Accounts) -> Result<Vec<Rule>> {
    if !sections.is_list() {
        return Err(
            sections.error("rules form a list; start each with `[[rule]]`, in double brackets")
        );
    }
    let sections = sections.items();
    if let Some(excess) = sections.get(MAX_RULES) {
        return Err(excess.error(format!(
            "a file may have at most {MAX_RULES} rules; merge some with lists or globs"
        )));
    }
    sections
        .into_iter()
        .map(|section| rule(section, names, accounts))
        .collect()
}

fn rule(section: Value, names: &Names, accounts: &mut Accounts) -> Result<Rule> {
    let table = section.table(keys::RULE)?;
    let class = table.read("class", |name| names.find(name))?;
    let class =
        class.ok_or_else(|| section.error("this rule has no class; add `class = \"NAME\"`"))?;
    let conditions = [
        any_of(&table, "uid", |text| id(text, "user"))?.map(Condition::User),
        any_of(&table, "user", |name| accounts.find(Kind::User, name))?.map(Condition::User),
        any_of(&table, "gid", |text| id(text, "group"))?.map(Condition::Group),
        any_of(&table, "group", |name| accounts.find(Kind::Group, name))?.map(Condition::Group),
        any_of(&table, "process", process)?.map(Condition::Process),
        any_of(&table, "exe", exe)?.map(Condition::Exe),
        any_of(&table, "cgroup", cgroup)?.map(Condition::Cgroup),
        any_of(&table, "path", path)?.map(Condition::Path),
        any_of(&table, "ionice", |text| Ok(vec![text.parse()?]))?.map(Condition::Ionice),
    ];
    Ok(Rule {
        class,
        line: section.line(),
        conditions: conditions.into_iter().flatten().collect(),
        read_rate: table.read("read_rate", str::parse)?,
        write_rate: table.read("write_rate", str::parse)?,
    })
}

fn any_of<T>(
    table: &Table,
    key: &str,
    mut parse: impl FnMut(&str) -> Meaning<T>,
) -> Result<Option<Vec<T>>> {
    let Some(list) = table.get(key) else {
        return Ok(None);
    };
    let mut values = Vec::new();
    for item in list.items() {
        values.extend(item.read(|text| match text.trim() {
            "" => Err("it is empty; give a value, or remove the key".into()),
            text => parse(text),
        })?);
    }
    if values.is_empty() {
        return Err(list.error(format!(
            "an empty `{key}` matches nothing; give a value, or remove the key"
        )));
    }
    Ok(Some(values))
}

fn id(text: &str, key_for_names: &str) -> Meaning<Account> {
    numbered(text).map(|account| vec![account]).ok_or_else(|| {
        format!(
            "write a number from 0 to {}, or use the key `{key_for_names}` for a name",
            u32::MAX - 1
        )
    })
}

fn process(text: &str) -> Meaning<Pattern> {
    if text.starts_with('/') {
        return Err(
            "a process's name has no directory; use the key `exe` for a program's path".into(),
        );
    }
    let pattern = Pattern::new(text)?;
    Ok(vec![
        pattern
            .prefix()
            .get(..PROCESS_NAME_BYTES)
            .map(Pattern::literal)
            .unwrap_or(pattern),
    ])
}

/// The kernel reports a program by its real path, so a link such as `/bin/sh` is followed too.
fn exe(text: &str) -> Meaning<Pattern> {
    let mut patterns = vec![at_any_depth(text)?];
    if patterns[0].is_literal() {
        let real = std::fs::canonicalize(text)
            .ok()
            .filter(|real| real.as_os_str() != text);
        patterns.extend(real.map(|real| Pattern::literal(real.as_os_str().as_bytes())));
    }
    Ok(patterns)
}

fn cgroup(text: &str) -> Meaning<Pattern> {
    let below_mount = text
        .strip_prefix("/sys/fs/cgroup")
        .filter(|rest| rest.starts_with('/'));
    Ok(vec![at_any_depth(below_mount.unwrap_or(text))?])
}

fn path(text: &str) -> Meaning<Pattern> {
    Ok(vec![Pattern::new(&absolute(text)?)?])
}

/// A pattern that does not start with a slash may match in any directory.
fn at_any_depth(text: &str) -> std::result::Result<Pattern, String> {
    let anywhere = if text.starts_with('/') { "" } else { "**" };
    Pattern::new(&format!("{anywhere}{}", absolute(text)?))
}

/// With one slash before each name, as the paths that it will be compared with have.
fn absolute(text: &str) -> std::result::Result<String, String> {
    let names: Vec<&str> = text
        .split('/')
        .filter(|name| !matches!(*name, "" | "."))
        .collect();
    if names.contains(&"..") {
        return Err("a path with `..` never matches; write it in full".into());
    }
    Ok(format!("/{}", names.join("/")))
}
