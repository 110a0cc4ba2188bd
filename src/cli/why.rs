use std::ffi::CString;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use nix::unistd::{User, geteuid, getgrouplist};

use crate::classify::Inquiry;
use crate::config::{printable, suggestion};
use crate::daemon::control::{self, Request};
use crate::stats::Readout;

/// Say what a user, a process or a class has waited for in the last seconds, and what would help
///
/// Without a flag, it answers for the user who asks. Other users' processes are shown only to root
/// and the mount's owner.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject"))]
pub struct Args {
    /// A user's name or number
    #[arg(long, group = "subject")]
    user: Option<String>,
    /// The id of a process or a thread
    #[arg(long, group = "subject")]
    pid: Option<u32>,
    /// A class; for a parent, the answer is about its most delayed child
    #[arg(long, group = "subject")]
    class: Option<String>,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let classes_of = |inquiry| control::call(&args.directory, &Request::ClassesOf(inquiry));
    let (subject, classes): (_, Option<Vec<String>>) = match (&args.class, args.pid) {
        (Some(class), _) => (format!("class `{class}`"), None),
        (_, Some(pid)) => (
            format!("Process {pid}"),
            Some(classes_of(Inquiry::Process(pid))?),
        ),
        (None, None) => {
            let (name, inquiry) = user(&args.user.clone().unwrap_or(geteuid().to_string()))?;
            (format!("User {name}"), Some(classes_of(inquiry)?))
        }
    };
    let readout = super::stats::readout(&args.directory)?;
    let classes = match classes {
        Some(classes) => classes,
        None => with_descendants(&readout, args.class.as_deref().unwrap_or_default())?,
    };
    let class = readout
        .most_delayed(&classes)
        .context("the daemon named no class")?;
    let mut others = classes
        .iter()
        .filter(|other| *other != class && readout.was_busy(other));
    let opening = match (&args.class, others.next()) {
        (Some(asked), _) if asked == class => format!("This is about {subject}."),
        (Some(_), _) => format!("In {subject}, the child that waited most is `{class}`."),
        (None, None) => format!("{subject} is in class `{class}`."),
        (None, Some(other)) => {
            format!("{subject} is in class `{class}`, and waited less in `{other}`.")
        }
    };
    let sentences = readout.why(class, &args.directory.to_string_lossy());
    super::print(&format!(
        "{}\n{}\n",
        printable(opening),
        sentences.join("\n")
    ))
}

/// A number need not have an account.
fn user(word: &str) -> Result<(String, Inquiry)> {
    let uid = word.parse::<u32>().ok();
    let account = uid.map_or_else(|| User::from_name(word), |uid| User::from_uid(uid.into()));
    let Some(User { name, uid, gid, .. }) = account.ok().flatten() else {
        let uid = uid.with_context(|| {
            format!(
                "this machine has no user `{}`; give a name or a number",
                printable(word)
            )
        })?;
        return Ok((
            word.to_owned(),
            Inquiry::User {
                uid,
                gids: Vec::new(),
            },
        ));
    };
    // The request has room for a few hundred.
    let groups = getgrouplist(&CString::new(name.as_str())?, gid)?
        .into_iter()
        .take(500);
    let gids = [gid]
        .into_iter()
        .chain(groups)
        .map(|gid| gid.as_raw())
        .collect();
    Ok((
        name,
        Inquiry::User {
            uid: uid.as_raw(),
            gids,
        },
    ))
}

/// An automatic child that is idle is not in the stats, and is no mistake.
fn with_descendants(readout: &Readout, name: &str) -> Result<Vec<String>> {
    let parent = name
        .rsplit_once('/')
        .and_then(|(parent, _)| readout.classes.get(parent));
    if !readout.classes.contains_key(name) && parent.is_none_or(|parent| parent.each.is_none()) {
        let hint = suggestion(name, readout.classes.keys().map(String::as_str));
        bail!("there is no class `{}`; {hint}", printable(name));
    }
    Ok(readout.class_and_descendants(name))
}
