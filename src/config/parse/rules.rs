//! The sections `[[rule]]`.

use std::os::unix::ffi::OsStrExt;

use super::accounts::Accounts;
use super::classes::Names;
use super::document::{Result, TomlTable, Value};
use super::keys;
use crate::config::pattern::{Pattern, spellings};
use crate::config::principals::{Principal, PrincipalKind, numbered};
use crate::config::programs::{Programs, in_real_directory, is_script};
use crate::config::values::optional;
use crate::config::{Condition, PROCESS_NAME_BYTES, Rule, printable};

const MAX_RULES: usize = 100_000;
/// The directories of /sys/fs/cgroup where each hierarchy is mounted by itself.
#[rustfmt::skip]
const HIERARCHIES: [&str; 16] = [
    "blkio", "cpu", "cpu,cpuacct", "cpuacct", "cpuset", "devices", "freezer", "hugetlb", "memory",
    "misc", "net_cls", "net_cls,net_prio", "perf_event", "pids", "systemd", "unified",
];

/// What one item of a key stands for, or why it is wrong.
type Meaning<T> = std::result::Result<Vec<T>, String>;

/// The sections in the key `rule` of one file.
pub fn sections(list: Value) -> Result<Vec<Value>> {
    match list.is_list() {
        true => Ok(list.items()),
        false => {
            Err(list.error("rules form a list; start each with `[[rule]]`, in double brackets"))
        }
    }
}

pub fn read(sections: &[Value], names: &Names, accounts: &mut Accounts) -> Result<Vec<Rule>> {
    if let Some(excess) = sections.get(MAX_RULES) {
        return Err(excess.error(format!(
            "a file may have at most {MAX_RULES} rules; merge some with lists or globs"
        )));
    }
    let mut programs = Programs::default();
    sections
        .iter()
        .map(|section| rule(*section, names, accounts, &mut programs))
        .collect()
}

fn rule(
    section: Value,
    names: &Names,
    accounts: &mut Accounts,
    programs: &mut Programs,
) -> Result<Rule> {
    let table = section.table(keys::RULE)?;
    let class = table.read("class", |name| names.find(name, None))?;
    let class =
        class.ok_or_else(|| section.error("this rule has no class; add `class = \"NAME\"`"))?;
    let mut doubts = Vec::new();
    let mut patterns = |key, meaning: &mut dyn FnMut(&str, &mut Option<String>) -> Meaning<_>| {
        any_of(&table, key, |text| {
            let mut patterns = Vec::new();
            for text in spellings(text)? {
                let mut doubt = None;
                patterns.extend(meaning(&text, &mut doubt)?);
                let doubt = foreign_syntax(key, &text).map(str::to_owned).or(doubt);
                doubts.extend(doubt.map(|doubt| printable(format!("`{text}` {doubt}"))));
            }
            Ok(patterns)
        })
    };
    let mut named = |key, kind| each_of(&table, key, |item, name| accounts.find(item, kind, name));
    let conditions = [
        any_of(&table, "uid", |text| id(text, "user"))?.map(Condition::User),
        named("user", PrincipalKind::User)?.map(Condition::User),
        any_of(&table, "gid", |text| id(text, "group"))?.map(Condition::Group),
        named("group", PrincipalKind::Group)?.map(Condition::Group),
        patterns("process", &mut process)?.map(Condition::Process),
        patterns("exe", &mut |text, doubt| exe(text, programs, doubt))?.map(Condition::Exe),
        patterns("cgroup", &mut |text, _| cgroup(text))?.map(Condition::Cgroup),
        patterns("path", &mut |text, _| path(text))?.map(Condition::Path),
        any_of(&table, "ionice", |text| Ok(vec![text.parse()?]))?.map(Condition::Ionice),
    ];
    Ok(Rule {
        class,
        place: section.place(),
        conditions: conditions.into_iter().flatten().collect(),
        read_rate: table.read("read_rate", optional(str::parse))?,
        write_rate: table.read("write_rate", optional(str::parse))?,
        doubts,
    })
}

fn any_of<T>(
    table: &TomlTable,
    key: &str,
    mut parse: impl FnMut(&str) -> Meaning<T>,
) -> Result<Option<Vec<T>>> {
    each_of(table, key, |item, text| {
        parse(text).map_err(|cause| item.refusal(&cause))
    })
}

fn each_of<T>(
    table: &TomlTable,
    key: &str,
    mut meaning: impl FnMut(Value, &str) -> Result<Vec<T>>,
) -> Result<Option<Vec<T>>> {
    let Some(list) = table.get(key) else {
        return Ok(None);
    };
    if list.items().is_empty() {
        return Err(list.error(format!(
            "an empty `{key}` matches nothing; give a value, or remove the key"
        )));
    }
    let mut values = Vec::new();
    for item in list.items() {
        match item.text()?.trim() {
            "" => return Err(item.refusal("it is empty; give a value, or remove the key")),
            text => values.extend(meaning(item, text)?),
        }
    }
    Ok(Some(values))
}

fn id(text: &str, key_for_names: &str) -> Meaning<Principal> {
    let principal = numbered(text).ok_or_else(|| {
        format!(
            "write a number from 0 to {}, or a range in quotes such as \"1000-60000\", or use the key `{key_for_names}` for a name",
            u32::MAX - 1
        )
    })?;
    Ok(vec![principal?])
}

/// A warning for text that is a valid glob, but was probably meant as a list, a regular expression,
/// or something for a shell to expand.
fn foreign_syntax(key: &str, text: &str) -> Option<&'static str> {
    let is_list = match key {
        "path" | "cgroup" => text.contains(",/") || text.contains(", /"),
        _ => text.contains(',') && !text.contains(['{', '[']),
    };
    if is_list {
        Some(r#"is taken as one name; write several as a list, such as ["tar", "rsync"]"#)
    } else if text.starts_with("~/") || text.starts_with('$') && text.contains('/') {
        Some("is not expanded as in a shell; write the directory in full")
    } else if text.starts_with('^') || key != "path" && text.contains('|') {
        Some(
            "is a glob and not a regular expression; write `*` for any text, and `{a,b}` for a choice",
        )
    } else {
        None
    }
}

fn process(text: &str, doubt: &mut Option<String>) -> Meaning<Pattern> {
    if text.starts_with('/') {
        return Err(
            "a process's name has no directory; use the key `exe` for a program's path".into(),
        );
    }
    // The kernel's own threads, such as those of loop devices, do have a slash in their names.
    if text.contains('/') && !text.starts_with("kworker") {
        *doubt = Some("has a directory, which a process's name has not; use the key `exe`".into());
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

/// Gives the pattern as written, and patterns for the real paths of the programs that it names
/// through links. A directory stands for every program below it.
fn exe(text: &str, programs: &mut Programs, doubt: &mut Option<String>) -> Meaning<Pattern> {
    let mut patterns = vec![at_any_depth(text)?];
    if text.starts_with('/') {
        let real = in_real_directory(&absolute(text)?).and_then(|real| Pattern::new(&real).ok());
        patterns.extend(real.filter(|real| *real != patterns[0]));
    }
    let found = programs.find(text);
    let is_one_name = Pattern::new(text).is_ok_and(|pattern| pattern.is_literal());
    for real in &found {
        let name = real.as_os_str().as_bytes();
        if !real.is_dir() {
            if !patterns.iter().any(|pattern| pattern.matches(name)) {
                patterns.push(Pattern::literal(name));
            }
        } else if is_one_name && text.starts_with('/') || text.ends_with('/') {
            patterns.extend(Pattern::new(&real.join("*").to_string_lossy()));
        }
    }
    if !found.is_empty() && found.iter().all(|real| is_script(real)) {
        let name = text.rsplit('/').next().unwrap_or(text);
        *doubt = Some(format!(
            "is a script, whose `exe` is its interpreter; write `process = \"{name}\"`"
        ));
    } else if found.is_empty() && is_one_name && !text.contains('/') {
        *doubt = Some("is not in the usual directories of programs; if it is a link or a script, give its whole path".into());
    }
    Ok(patterns)
}

/// Also takes a line of /proc/PID/cgroup, and a directory below /sys/fs/cgroup.
fn cgroup(text: &str) -> Meaning<Pattern> {
    if let [number, _, path] = text.splitn(3, ':').collect::<Vec<_>>()[..]
        && number.parse::<u32>().is_ok()
    {
        return Ok(vec![at_any_depth(path)?]);
    }
    let below_mount = text.strip_prefix("/sys/fs/cgroup");
    let Some(path) = below_mount.filter(|rest| rest.is_empty() || rest.starts_with('/')) else {
        return Ok(vec![at_any_depth(text)?]);
    };
    let path = absolute(path)?;
    let (top, below) = path[1..].split_once('/').unwrap_or_default();
    let below_hierarchy = HIERARCHIES.contains(&top).then(|| format!("/{below}"));
    let paths = [Some(&path), below_hierarchy.as_ref()]
        .into_iter()
        .flatten();
    paths.map(|path| Pattern::new(path)).collect()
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

#[cfg(test)]
mod tests;
