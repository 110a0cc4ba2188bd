use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use anyhow::ensure;

use crate::classify::Explanation;
use crate::config::printable;
use crate::daemon::control::{self, Request};

/// Show the class that a process gets, and the rule that decided
///
/// Only root and the mount's owner may ask about another user's process.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// The id of a process or a thread
    pid: u32,
    /// A file that the process would use, below DIR or from the root of the mount; it need not exist
    path: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let path = args
        .path
        .map(|path| within_mount(&args.directory, &path))
        .transpose()?;
    let path = path.map(|path| path.into_os_string().into_vec());
    let Explanation { class, reasons } = control::call(
        &args.directory,
        &Request::Which {
            pid: args.pid,
            path,
        },
    )?;
    let reasons: String = reasons
        .iter()
        .map(|reason| format!("  {}\n", printable(reason)))
        .collect();
    super::print(&format!("{}\n{reasons}", printable(class)))
}

/// The path as rules see it, which starts at the root of the mount.
fn within_mount(directory: &Path, path: &Path) -> anyhow::Result<PathBuf> {
    let below = |base: PathBuf, whole: PathBuf| Some(whole.strip_prefix(base).ok()?.to_owned());
    let resolved = || below(directory.canonicalize().ok()?, path.canonicalize().ok()?);
    let as_typed = || {
        below(
            std::path::absolute(directory).ok()?,
            std::path::absolute(path).ok()?,
        )
    };
    let inner = resolved()
        .or_else(as_typed)
        .unwrap_or_else(|| path.to_owned());
    ensure!(
        inner.components().all(|name| name != Component::ParentDir),
        "cannot follow `..` in {}; give the path from the root of the mount",
        printable(path.as_os_str().as_encoded_bytes())
    );
    Ok(Path::new("/").join(inner).components().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_may_start_at_the_mount_point_or_at_the_root_of_the_mount() {
        let mount = tempfile::tempdir().unwrap();
        std::fs::create_dir(mount.path().join("a")).unwrap();
        let seen = |path: &Path| within_mount(mount.path(), path).unwrap().into_os_string();
        for path in [
            &mount.path().join("a/b"),
            Path::new("/a//b/"),
            Path::new("./a/b"),
        ] {
            assert_eq!(seen(path), "/a/b");
        }
        assert_eq!(seen(&mount.path().join("a/..")), "/");
    }
}
