use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap_complete::Shell;

/// Install this binary under /usr/local, with its helpers, man pages and completions
///
/// The helpers go to /sbin, where mount(8), umount(8), mkfs(8) and fsck(8) look for them. Each
/// path is printed; to uninstall, remove those files. The Debian package has all of them already.
#[derive(clap::Args)]
pub struct Args {
    /// Lay the files out in DIR/usr instead, to make a package
    #[arg(long, value_name = "DIR")]
    stage: Option<PathBuf>,
}

const PROGRAM: u32 = 0o755;
const DATA: u32 = 0o644;

const MOUNT_HELPER: &str = include_str!("../../mount-helper/mount.qosfs");
const UMOUNT_HELPER: &str = include_str!("../../mount-helper/umount.fuse.qosfs");
const HELPERS: [(&str, &str); 7] = [
    ("mount.qosfs", MOUNT_HELPER),
    ("mount.fuse.qosfs", MOUNT_HELPER),
    ("mount.fuseblk.qosfs", MOUNT_HELPER),
    ("umount.fuse.qosfs", UMOUNT_HELPER),
    ("umount.fuseblk.qosfs", UMOUNT_HELPER),
    ("mkfs.qosfs", include_str!("../../mount-helper/mkfs.qosfs")),
    ("fsck.qosfs", include_str!("../../mount-helper/fsck.qosfs")),
];
const UDEV_RULES: &str = include_str!("../../mount-helper/62-qosfs.rules");
const EXAMPLES: [(&str, &str); 2] = [
    ("classes.toml", include_str!("../../examples/classes.toml")),
    ("alerts.yml", include_str!("../../packaging/alerts.yml")),
];
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "share/bash-completion/completions/qosfs"),
    (Shell::Fish, "share/fish/vendor_completions.d/qosfs.fish"),
    (Shell::Zsh, "share/zsh/site-functions/_qosfs"),
];

/// `qosfs` is the whole command line, from which the completions and the man pages are made.
pub fn run(args: Args, qosfs: clap::Command) -> anyhow::Result<()> {
    let (prefix, helpers, installed_binary) = match args.stage {
        Some(stage) => (stage.join("usr"), stage.join("usr/sbin"), "/usr/bin/qosfs"),
        None => ("/usr/local".into(), "/sbin".into(), "/usr/local/bin/qosfs"),
    };
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    place(
        &prefix.join("bin/qosfs"),
        PROGRAM,
        &fs::read("/proc/self/exe")?,
    )?;
    for (name, script) in HELPERS {
        place(&helpers.join(name), PROGRAM, script.as_bytes())?;
    }
    let rules = UDEV_RULES.replace("/usr/bin/qosfs", installed_binary);
    place(
        &prefix.join("lib/udev/rules.d/62-qosfs.rules"),
        DATA,
        rules.as_bytes(),
    )?;
    for (name, text) in EXAMPLES {
        place(
            &prefix.join("share/doc/qosfs/examples").join(name),
            DATA,
            text.as_bytes(),
        )?;
    }
    for (shell, path) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut qosfs.clone(), "qosfs", &mut script);
        place(&prefix.join(path), DATA, &script)?;
    }
    let mut command = qosfs.disable_help_subcommand(true);
    command.build();
    place_man_pages(&prefix.join("share/man/man8"), &command)
}

fn place_man_pages(directory: &Path, command: &clap::Command) -> anyhow::Result<()> {
    let source = concat!("qosfs ", env!("CARGO_PKG_VERSION"));
    let page = clap_mangen::Man::new(command.clone())
        .section("8")
        .source(source);
    let mut text = Vec::new();
    page.render(&mut text)?;
    place(&directory.join(page.get_filename()), DATA, &text)?;
    (command.get_subcommands())
        .filter(|subcommand| !subcommand.is_hide_set())
        .try_for_each(|subcommand| place_man_pages(directory, subcommand))
}

/// Renames the file into place, so that a binary that is running can be replaced.
fn place(path: &Path, mode: u32, contents: &[u8]) -> anyhow::Result<()> {
    let write = || {
        let directory = path.parent().unwrap_or(path);
        fs::create_dir_all(directory)?;
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(contents)?;
        file.as_file()
            .set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        std::io::Result::Ok(file.persist(path)?)
    };
    write().with_context(|| format!("cannot install {} (is this root?)", path.display()))?;
    super::print(&format!("{}\n", path.display()))
}
