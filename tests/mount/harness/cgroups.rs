//! Real cgroups, below one that the test makes.

use std::fs;
use std::path::{Path, PathBuf};

use super::command;

/// For root. Dropping it removes them.
pub struct Cgroups {
    /// Where the hierarchy of version 2 is mounted.
    hierarchy: PathBuf,
    /// The test's own cgroup, as a rule names it.
    pub top: String,
}

impl Cgroups {
    pub fn new() -> Self {
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        let mount = table.lines().find(|line| line.contains(" cgroup2 "));
        let hierarchy = mount
            .expect("cgroup2 is mounted")
            .split(' ')
            .nth(1)
            .unwrap();
        Self {
            hierarchy: hierarchy.into(),
            top: format!("/qosfs-test-{:x}", fastrand::u64(..)),
        }
    }

    /// Makes the cgroup at `path` below the top, and gives its directory.
    pub fn make(&self, path: &str) -> PathBuf {
        let directory = self.directory().join(path);
        fs::create_dir_all(&directory).unwrap();
        directory
    }

    /// A command that runs `script` in the cgroup at `path`, as the user `uid`.
    pub fn shell(
        &self,
        path: &str,
        uid: u32,
        script: &str,
        argument: &Path,
    ) -> std::process::Command {
        let mut shell = command("sh");
        let enter = r#"echo $$ >"$0/cgroup.procs"; exec setpriv --reuid "$1" --regid "$1" --clear-groups sh -ec "$2" "$3""#;
        shell.args(["-ec", enter]).arg(self.make(path));
        shell.args([&uid.to_string(), script]).arg(argument);
        shell
    }

    fn directory(&self) -> PathBuf {
        self.hierarchy.join(&self.top[1..])
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        let mut find = command("find");
        drop(
            find.arg(self.directory())
                .args(["-depth", "-type", "d", "-delete"])
                .output(),
        );
    }
}
