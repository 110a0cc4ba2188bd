//! Drawing operations at random.

use fastrand::Rng;

use super::Model;
use super::operation::{HANDLES, Operation, Target};
use crate::backend::{Allocation, Existing, Kind, OnTarget, Owner};

/// Where a history plays. Histories in different directories do not meet.
#[derive(Clone, Debug)]
pub struct Scope {
    /// A directory that exists; empty for the root.
    pub directory: String,
    /// Offsets and lengths stay below this.
    pub max_bytes: u64,
}

struct Draw<'a> {
    rng: &'a mut Rng,
    scope: &'a Scope,
    paths: Vec<(String, Kind)>,
}

impl Operation {
    /// Most succeed on `model`, and the rest fail in all the ways that they can.
    pub fn random(rng: &mut Rng, model: &Model, scope: &Scope) -> Self {
        let inside = format!("{}/", scope.directory);
        let mut paths = model.paths();
        paths.retain(|(path, _)| path.starts_with(&inside));
        let mut draw = Draw { rng, scope, paths };
        match draw.rng.u32(..100) {
            0..12 => Self::Create {
                path: draw.new_path(),
                kind: Kind::File,
            },
            12..19 => Self::Create {
                path: draw.new_path(),
                kind: Kind::Directory,
            },
            19 => Self::Create {
                path: draw.new_path(),
                kind: draw.one_of([Kind::Fifo, Kind::Socket]),
            },
            20..22 => Self::Symlink {
                path: draw.new_path(),
                target: draw.new_path(),
            },
            22..28 => Self::Link {
                of: draw.file(),
                path: draw.new_path(),
            },
            28..36 => Self::Unlink {
                path: draw.path_of(|kind| kind != Kind::Directory),
            },
            36..41 => Self::RemoveDirectory {
                path: draw.path_of(|kind| kind == Kind::Directory),
            },
            41..54 => draw.rename(),
            54..57 => Self::Open {
                path: draw.path_of(|kind| kind == Kind::File),
                handle: draw.rng.usize(..HANDLES),
            },
            57 => Self::OpenUnnamed {
                handle: draw.rng.usize(..HANDLES),
            },
            58..73 => Self::Write {
                to: draw.file(),
                offset: draw.bytes(),
                len: draw.bytes() as usize + 1,
                seed: draw.rng.u64(..),
            },
            73..79 => Self::Read {
                from: draw.file(),
                offset: draw.bytes(),
                len: draw.bytes() as usize,
            },
            79..83 => Self::Truncate {
                of: draw.file(),
                size: draw.bytes(),
            },
            83..87 => draw.allocate(),
            87..89 => Self::Chmod {
                of: draw.anything(),
                permissions: draw.rng.u32(..=0o7777),
            },
            89..91 => Self::Chown {
                of: draw.anything(),
                owner: Owner {
                    uid: draw.rng.u32(..3),
                    gid: draw.rng.u32(..3),
                },
            },
            91..95 => Self::SetXattr {
                of: draw.anything(),
                name: draw.xattr_name(),
                len: draw.one_of([0, 1, 100, 100, 4095, 4096, 9000]),
                seed: draw.rng.u64(..),
                existing: draw.one_of([
                    Existing::Either,
                    Existing::Either,
                    Existing::Forbidden,
                    Existing::Required,
                ]),
            },
            95..97 => Self::RemoveXattr {
                of: draw.anything(),
                name: draw.xattr_name(),
            },
            _ => Self::Sync {
                of: draw.anything(),
            },
        }
    }
}

impl Draw<'_> {
    fn one_of<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.rng.usize(..N)]
    }

    /// An existing path, which now and then is not of the wanted kind.
    fn existing(&mut self, wanted: impl Fn(Kind) -> bool) -> Option<String> {
        let any = self.rng.u32(..12) == 0;
        let fitting: Vec<_> = self
            .paths
            .iter()
            .filter(|(_, kind)| any || wanted(*kind))
            .collect();
        self.rng.choice(fitting).map(|(path, _)| path.clone())
    }

    fn path_of(&mut self, wanted: impl Fn(Kind) -> bool) -> String {
        let existing = self.existing(wanted).filter(|_| self.rng.u32(..20) > 0);
        existing.unwrap_or_else(|| self.new_path())
    }

    /// From so few names that it often exists.
    fn new_path(&mut self) -> String {
        let directory = self
            .existing(|kind| kind == Kind::Directory)
            .filter(|_| self.rng.u32(..4) > 0);
        let name = self
            .one_of(["a", "b", "c", "ab", "é", "z z"])
            .repeat(self.one_of([1, 1, 1, 60]));
        format!(
            "{}/{name}",
            directory.as_ref().unwrap_or(&self.scope.directory)
        )
    }

    fn file(&mut self) -> Target {
        match self.rng.u32(..5) {
            0 => Target::Handle(self.rng.usize(..HANDLES)),
            _ => Target::Path(self.path_of(|kind| kind == Kind::File)),
        }
    }

    fn anything(&mut self) -> Target {
        if self.rng.bool() {
            self.file()
        } else {
            Target::Path(self.path_of(|_| true))
        }
    }

    /// Of every order of magnitude, and often a whole number of blocks.
    fn bytes(&mut self) -> u64 {
        let bound = (self.scope.max_bytes >> self.one_of([0, 0, 2, 4, 6, 10])).max(1);
        let unit = self.one_of([1, 1, 4096]);
        self.rng.u64(..bound) / unit * unit
    }

    fn xattr_name(&mut self) -> String {
        self.one_of(["trusted.a", "trusted.ab", "security.b"])
            .to_owned()
    }

    fn rename(&mut self) -> Operation {
        let target = self.one_of([
            OnTarget::Replace,
            OnTarget::Replace,
            OnTarget::Refuse,
            OnTarget::Exchange,
        ]);
        let is_taken = target == OnTarget::Exchange || self.rng.u32(..3) == 0;
        Operation::Rename {
            from: self.path_of(|_| true),
            to: if is_taken {
                self.path_of(|_| true)
            } else {
                self.new_path()
            },
            target,
            whiteout: target != OnTarget::Exchange && self.rng.u32(..10) == 0,
        }
    }

    fn allocate(&mut self) -> Operation {
        let keep_size = self.rng.bool();
        Operation::Allocate {
            of: self.file(),
            offset: self.bytes(),
            len: self.bytes() + 1,
            how: self.one_of([
                Allocation::Punch,
                Allocation::Reserve { keep_size },
                Allocation::Zero { keep_size },
            ]),
        }
    }
}
