//! A small volume that uses every feature of the newest format, left as a crash would leave it.

use super::inspect::apply;
use super::machine::{Machine, Mount};
use super::scenario::MIB;
use crate::backend::{Allocation, Backend, Kind, NewInode, OnTarget, Owner, SetXattr};
use crate::config::{Config, Tier};
use crate::device::Media;
use crate::fs::{Inode, OpenFile};
use crate::store::layout::past::Stage;
use crate::store::{Format, Payload};
use crate::testing::model::{Operation, Target};
use crate::testing::volume::resolve;
use crate::throttle::Pass;

/// With more runs than this, a group's map is a bitmap.
const BITMAP_RUNS: u64 = 1024;
/// The owner, user 1000, the group, the mask and others, as Linux encodes them.
const ACL: &[u8] =
    b"\x02\0\0\0\x01\0\x07\0\xff\xff\xff\xff\x02\0\x06\0\xe8\x03\0\0\x04\0\x05\0\xff\xff\xff\xff\
                     \x10\0\x07\0\xff\xff\xff\xff\x20\0\x04\0\xff\xff\xff\xff";

struct Builder {
    mount: Mount,
    pass: Pass,
}

/// The devices in the order of their ids: a slow one, a fast one with the log, and one added later.
pub fn showcase() -> Vec<Media> {
    let mut machine = Machine::holding([Media::new(24 * MIB), Media::new(16 * MIB)]);
    // Only an upgraded volume has the extents of both formats.
    machine.format_as(Format::One, [Tier::Slow, Tier::Fast]);
    let old = Builder::on(&machine);
    old.write(&old.create("/upgraded", Kind::File), 0, 40_000);
    old.mount.close().unwrap();
    machine.upgrade().unwrap();

    let builder = Builder::on(&machine);
    let (mount, store) = (&builder.mount, builder.mount.store());
    mount.run(store.take_snapshot(b"upgraded")).unwrap();
    builder.write(&builder.inode("/upgraded"), 10_000, 10_000);
    let fragmented = builder.fragmented("/fragmented", BITMAP_RUNS + 50);
    mount
        .run(store.add_device(machine.plug_in(Media::new(16 * MIB)), Tier::Slow))
        .unwrap();
    mount
        .run(store.set_profile(&builder.pass, &[1; 32]))
        .unwrap();
    let _open_files = ["/checkpointed", "/logged"].map(|directory| {
        mount.run(store.checkpoint()).unwrap();
        let open_file = builder.every_feature(directory);
        builder.snapshot_and_change(directory);
        mount.run(store.sync_all(&builder.pass)).unwrap();
        open_file
    });
    builder.leave_unfinished_snapshots();
    mount
        .run(store.forge_truncation(&fragmented, 8192))
        .unwrap();
    mount.run(store.sync_all(&builder.pass)).unwrap();
    machine.media()
}

/// Compresses well, and differs from block to block.
fn text(label: &str, len: usize) -> Vec<u8> {
    let line = |block: usize| format!("{:.<4095}\n", format!("{label}, block {block} "));
    let mut text = (0..len.div_ceil(4096))
        .map(line)
        .collect::<String>()
        .into_bytes();
    text.truncate(len);
    text
}

impl Builder {
    fn on(machine: &Machine) -> Self {
        let classes = Config::parse("class.people.each.by = 'user'").unwrap();
        let mount = Mount::new(0, machine.as_devices(), classes.into(), Default::default());
        Self {
            mount: mount.unwrap(),
            pass: Pass::default(),
        }
    }

    fn apply(&self, operation: Operation) {
        apply(&self.mount, operation).unwrap();
    }

    fn inode(&self, path: &str) -> Inode {
        self.mount
            .run(resolve(&self.mount.fs, &self.pass, path))
            .unwrap()
    }

    fn create(&self, path: &str, kind: Kind) -> Inode {
        self.apply(Operation::Create {
            path: path.to_owned(),
            kind,
        });
        self.inode(path)
    }

    fn write(&self, file: &Inode, offset: u64, len: usize) {
        let data = text(&format!("inode {} from {offset}", file.id().0), len);
        let file = OpenFile::new(file.clone());
        self.mount
            .run(
                self.mount
                    .fs
                    .write(&self.pass, &file, Payload::new(offset, &data)),
            )
            .unwrap();
    }

    fn set_xattr(&self, inode: &Inode, name: &str, value: &[u8]) {
        let set = self.mount.fs.set_xattr(
            &self.pass,
            inode,
            name.as_bytes(),
            value,
            SetXattr::default(),
        );
        self.mount.run(set).unwrap();
    }

    fn allocate(&self, file: &Inode, offset: u64, len: u64, how: Allocation) {
        self.mount
            .run(
                self.mount
                    .fs
                    .allocate(&self.pass, &OpenFile::new(file.clone()), offset, len, how),
            )
            .unwrap();
    }

    fn fragmented(&self, path: &str, extents: u64) -> Inode {
        let file = self.create(path, Kind::File);
        (0..extents).for_each(|index| self.write(&file, index * 8192, 8192));
        (0..extents)
            .for_each(|index| self.allocate(&file, index * 8192 + 4096, 4096, Allocation::Punch));
        file
    }

    /// Puts each kind of item in the past, and gives each kind a later birth.
    fn snapshot_and_change(&self, path: &str) {
        let (store, at) = (self.mount.store(), |name: &str| format!("{path}/{name}"));
        let link = |path| Operation::Symlink {
            path,
            target: "gone".into(),
        };
        self.apply(link(at("removed")));
        self.mount
            .run(store.take_snapshot(&path.as_bytes()[1..]))
            .unwrap();
        self.apply(Operation::Unlink {
            path: at("removed"),
        });
        self.apply(link(at("added")));
        self.set_xattr(&self.inode(&at("small")), "user.short", b"changed");
        self.write(&self.inode(&at("fast/striped")), 100, 5000);
        let reserve = Allocation::Reserve { keep_size: true };
        self.allocate(&self.inode(&at("small")), MIB, 8192, reserve);
        let child = store.governor().config().target("people/70001").unwrap();
        let slow = self.inode(&at("slow")).id();
        let assigned = self.mount.fs.assign(slow, &child, None, &|_| true);
        self.mount.run(assigned).unwrap();
        self.mount.run(store.wait_for_reaper()).unwrap();
    }

    /// One that is deleted and one that is only begun, each with data that it holds alone.
    fn leave_unfinished_snapshots(&self) {
        let (store, file) = (self.mount.store(), self.create("/twice held", Kind::File));
        for (offset, name) in [(1, "deleted"), (2, "begun")] {
            self.write(&file, offset, 5000);
            self.mount
                .run(store.take_snapshot(name.as_bytes()))
                .unwrap();
        }
        self.write(&file, 3, 5000);
        self.mount
            .run(store.forge_stage(b"deleted", Stage::Deleted))
            .unwrap();
        self.mount
            .run(store.forge_stage(b"begun", Stage::Begun))
            .unwrap();
    }

    /// Gives a file that is open and has no name.
    fn every_feature(&self, path: &str) -> Inode {
        let (fs, at) = (&self.mount.fs, |name: &str| format!("{path}/{name}"));
        let directory = self.create(path, Kind::Directory);
        let special = [
            Kind::Fifo,
            Kind::Socket,
            Kind::CharacterDevice,
            Kind::BlockDevice,
            Kind::File,
        ];
        for (kind, name) in special.into_iter().zip([
            &b"fifo"[..],
            b"socket",
            b"character",
            b"block",
            b"not \xff text",
        ]) {
            let new = NewInode {
                rdev: 0x0103,
                ..NewInode::new(
                    kind,
                    0o6751,
                    Owner {
                        uid: 1000,
                        gid: 2000,
                    },
                )
            };
            self.mount
                .run(fs.create(&self.pass, &directory, name, &new))
                .unwrap();
        }
        self.apply(Operation::Symlink {
            path: at("symlink"),
            target: "../elsewhere".into(),
        });

        let small = self.create(&at("draft"), Kind::File);
        self.write(&small, 0, 9000);
        self.set_xattr(&small, "user.short", b"value");
        self.set_xattr(&small, "user.long", &text("an xattr", 9000));
        self.set_xattr(&small, "system.posix_acl_access", ACL);
        let (from, to) = (at("draft"), at("small"));
        self.apply(Operation::Rename {
            from,
            to,
            target: OnTarget::Refuse,
            whiteout: true,
        });
        self.apply(Operation::Link {
            of: Target::Path(at("small")),
            path: at("hard link"),
        });

        let sparse = self.create(&at("sparse"), Kind::File);
        [0, 1 << 40]
            .into_iter()
            .for_each(|offset| self.write(&sparse, offset, 5000));
        self.allocate(
            &sparse,
            MIB,
            MIB / 4,
            Allocation::Reserve { keep_size: false },
        );
        self.allocate(
            &sparse,
            1 << 41,
            MIB / 4,
            Allocation::Reserve { keep_size: true },
        );

        for tier in ["fast", "slow"] {
            let directory = self.create(&at(tier), Kind::Directory);
            self.set_xattr(&directory, "user.qosfs.tier", tier.as_bytes());
            self.set_xattr(&directory, "user.qosfs.read_rate", b"4MB/100ms");
            self.set_xattr(&directory, "user.qosfs.write_rate", b"4MB/s");
            self.set_xattr(&directory, "system.posix_acl_default", ACL);
            let striped = self.create(&at(&format!("{tier}/striped")), Kind::File);
            (0..4).for_each(|stripe| self.write(&striped, stripe * 4 * MIB, 20_000));
        }

        let unlinked = self.create(&at("unlinked"), Kind::File);
        self.write(&unlinked, 0, 5000);
        self.apply(Operation::Unlink {
            path: at("unlinked"),
        });
        unlinked
    }
}
