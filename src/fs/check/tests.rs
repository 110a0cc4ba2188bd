//! Each kind of damage to names, links and attributes: it is found, repaired, and then gone.

use fastrand::Rng;

use super::*;
use crate::fs::items::xattr_key;
use crate::fs::model::{Model, Operation, Scope, Subject, Tree, difference};
use crate::fs::testing::{TestVolume, noise, with_volume};
use crate::fs::{Inode, acl};
use crate::store::{Intent, Transaction};

/// The inodes of a small tree, in the order of their ids from 2 on.
struct Sample {
    /// `/a`, with an xattr.
    a: Inode,
    /// `/a/b`.
    b: Inode,
    /// `/a/b/file`, and `/twin`.
    file: Inode,
    /// `/a/link`.
    link: Inode,
}

async fn sample(volume: &TestVolume) -> Sample {
    let (a, b) = (volume.directory("/a").await, volume.directory("/a/b").await);
    let file = volume.file("/a/b/file", b"contents").await;
    let link = volume
        .fs
        .symlink(&volume.pass, &a, b"link", b"b/file", Owner::default())
        .await
        .unwrap();
    volume.link(&file, "/twin").await.unwrap();
    volume
        .set_xattr(&a, b"user.note", &noise(0, 5000))
        .await
        .unwrap();
    Sample { a, b, file, link }
}

async fn tree_of(volume: &TestVolume) -> Tree {
    Subject::new(volume.fs.clone(), volume.pass.clone())
        .tree()
        .await
        .unwrap()
}

fn texts(findings: &[Finding]) -> Vec<&str> {
    findings
        .iter()
        .map(|finding| finding.text.as_str())
        .collect()
}

/// Gives what a check finds, and the volume after one repair.
async fn repaired(volume: &TestVolume) -> (Vec<Finding>, TestVolume) {
    let found = volume.fsck(false).await;
    let report = volume.fsck(true).await;
    let (left, mended): (Vec<_>, Vec<_>) = found
        .remaining
        .iter()
        .cloned()
        .partition(|finding| finding.repair == Repair::Impossible);
    assert_eq!(
        (found.repaired, report.repaired, &report.remaining),
        (Vec::new(), mended, &left)
    );
    assert_eq!(volume.fsck(false).await.remaining.len(), left.len());
    (
        found.remaining,
        TestVolume::mount(&volume.runtime, volume.device.clone()).await,
    )
}

type Fault = fn(&mut Transaction, &Sample);

/// The findings, and the trees before the fault and after the repair.
fn after_fault(fault: Fault) -> (Vec<Finding>, Tree, Tree) {
    with_volume(0, async |volume| {
        let sample = sample(&volume).await;
        let before = tree_of(&volume).await;
        let mut transaction = volume
            .fs
            .store()
            .begin(&volume.pass, Intent::Keep)
            .await
            .unwrap();
        fault(&mut transaction, &sample);
        transaction.commit().await.unwrap();
        volume.unmount().await;
        let (findings, volume) = repaired(&volume).await;
        (findings, before, tree_of(&volume).await)
    })
}

fn add(transaction: &mut Transaction, directory: InodeId, entry: Entry) {
    entry
        .items()
        .iter()
        .for_each(|(table, key, value)| transaction.put(directory, *table, key, value));
}

fn remove(transaction: &mut Transaction, directory: InodeId, entry: Entry) {
    entry
        .items()
        .iter()
        .for_each(|(table, key, _)| transaction.delete(directory, *table, key));
}

#[test]
fn what_is_recorded_twice_is_restored_without_loss() {
    let faults: [(Fault, &str); 16] = [
        (
            |t, s| t.delete(s.a.id(), Table::Names, b"b"),
            "/a: its names and its listing disagree",
        ),
        (
            |t, s| t.delete(s.a.id(), Table::Listing, &2u64.to_be_bytes()),
            "/a: its names and its listing disagree",
        ),
        (
            |t, s| t.put(s.a.id(), Table::Names, b"b", b"junk"),
            "/a: its names and its listing disagree",
        ),
        (
            |t, s| t.update(&s.a, |a| a.links = 9),
            "/a: its counts of entries and subdirectories are wrong",
        ),
        (
            |t, s| t.update(&s.a, |a| a.entries = 0),
            "/a: its counts of entries and subdirectories are wrong",
        ),
        (
            |t, s| t.update(&s.a, |a| a.next_position = 3),
            "/a: its counts of entries and subdirectories are wrong",
        ),
        (
            |t, s| t.update(&s.b, |b| b.parent = InodeId::ROOT),
            "/a/b: its record names the wrong parent",
        ),
        (
            |t, s| t.update(&s.file, |file| file.links = 1),
            "/a/b/file: its count of links is 1, and should be 2",
        ),
        (
            |t, s| t.update(&s.link, |link| link.links = 0),
            "/a/link: it has a name, and is marked as deleted",
        ),
        (
            |t, s| t.update(&s.link, |link| link.entries = 1),
            "/a/link: the length of its target is wrong",
        ),
        (
            |t, s| t.update(&s.a, |a| a.flags = 0),
            "/a: its flags do not match its extended attributes",
        ),
        (
            |t, s| t.update(&s.b, |b| b.mode = 0o170755),
            "/a/b: its type is unknown",
        ),
        (
            |t, s| {
                t.delete(
                    s.file.id(),
                    Table::Names,
                    &Place {
                        directory: InodeId::ROOT,
                        position: 3,
                    }
                    .key(),
                )
            },
            "/a/b/file: one of its names is missing from its list of links",
        ),
        (
            |t, s| t.put(s.file.id(), Table::Names, &Place::new(&s.a, 9).key(), &[]),
            "/a/b/file: its list of links has a name that does not exist",
        ),
        (
            |t, s| {
                add(
                    t,
                    s.a.id(),
                    Entry {
                        kind: Kind::Fifo,
                        ..Entry::new(3, b"link", &s.link)
                    },
                )
            },
            "/a/link: its directory entry has the wrong type",
        ),
        (
            |t, s| add(t, s.b.id(), Entry::new(9, b"up", &s.a)),
            "/a/b: `up` is a second name of a directory",
        ),
    ];
    for (fault, expected) in faults {
        let (findings, before, after) = after_fault(fault);
        assert_eq!(
            findings,
            [Finding {
                text: expected.to_owned(),
                repair: Repair::Whole
            }]
        );
        assert_eq!(difference(&before, &after), None, "{expected}");
    }
}

#[test]
fn what_is_lost_is_named() {
    let faults: [(Fault, &[&str]); 5] = [
        (
            |t, s| {
                add(
                    t,
                    s.b.id(),
                    Entry {
                        id: InodeId(99),
                        ..Entry::new(3, b"x\n", &s.file)
                    },
                )
            },
            &["/a/b: the file `x\\n` is lost"],
        ),
        (
            |t, s| {
                t.put(
                    s.a.id(),
                    Table::Names,
                    b"other",
                    &Entry::new(2, b"other", &s.b).items()[0].2,
                )
            },
            &["/a: it has entries that contradict each other"],
        ),
        (
            |t, s| t.delete(s.a.id(), Table::Xattrs, &xattr_key(b"user.note", 1)),
            &[
                "/a: the extended attribute `user.note` is damaged",
                "/a: some of its extended attributes are lost",
            ],
        ),
        (
            |t, s| t.put(s.b.id(), Table::Xattrs, &xattr_key(acl::ACCESS, 0), b"junk"),
            &["/a/b: the extended attribute `system.posix_acl_access` is damaged"],
        ),
        (
            |t, s| t.delete(s.link.id(), Table::Symlink, &[]),
            &[
                "/a/link: its target is lost; a repair leaves an empty file",
                "/a/link: its directory entry has the wrong type",
            ],
        ),
    ];
    for (fault, expected) in faults {
        let (findings, before, after) = after_fault(fault);
        assert_eq!(
            (texts(&findings), findings[0].repair),
            (expected.to_vec(), Repair::WithLoss)
        );
        assert!(before.keys().eq(after.keys()));
    }
}

#[test]
fn a_directory_without_a_name_goes_to_lost_and_found_with_all_that_is_in_it() {
    let (findings, before, after) =
        after_fault(|t, s| remove(t, s.a.id(), Entry::new(2, b"b", &s.b)));
    let expected = [
        "/a: names that are lost from it: 1",
        "inode 3: its name is lost; a repair calls it /lost+found/#3",
    ];
    assert_eq!(texts(&findings), expected);
    assert_eq!(after["/lost+found/#3/file"], before["/a/b/file"]);
    assert_eq!(
        (
            after["/lost+found"].permissions,
            after[""].links,
            after["/a"].links
        ),
        (0o700, 4, 2)
    );
}

#[test]
fn a_loop_of_directories_is_opened_and_goes_to_lost_and_found() {
    let (findings, before, after) = after_fault(|t, s| {
        remove(t, InodeId::ROOT, Entry::new(2, b"a", &s.a));
        add(t, s.b.id(), Entry::new(3, b"a", &s.a));
    });
    assert!(
        texts(&findings).contains(&"inode 2: it is inside itself"),
        "{findings:#?}"
    );
    assert_eq!(after["/lost+found/#2/b/file"], before["/a/b/file"]);
}

#[test]
fn orphans_do_not_go_to_a_directory_of_another_user() {
    with_volume(0, async |volume| {
        let stranger = Owner {
            uid: 1000,
            gid: 1000,
        };
        volume
            .make(
                "/lost+found",
                crate::fs::NewInode::new(Kind::Directory, 0o777, stranger),
            )
            .await;
        let secret = volume.file("/secret", b"secret").await;
        let mut transaction = volume
            .fs
            .store()
            .begin(&volume.pass, Intent::Keep)
            .await
            .unwrap();
        remove(
            &mut transaction,
            InodeId::ROOT,
            Entry::new(3, b"secret", &secret),
        );
        transaction.commit().await.unwrap();
        volume.unmount().await;
        assert_eq!(
            repaired(&volume)
                .await
                .1
                .contents("/lost+found.1/#3")
                .await
                .unwrap(),
            "secret"
        );
    });
}

/// Flips a bit in every block that holds `marker`, which takes both copies of a node.
fn spoil_blocks_with(volume: &TestVolume, marker: &[u8]) {
    let media = volume.device.media();
    for (block, _) in media
        .blocks()
        .filter(|(_, bytes)| bytes.windows(marker.len()).any(|window| window == marker))
    {
        volume.device.alter(|media| media.flip_bit(block, 0));
    }
}

#[test]
fn damaged_data_is_named_by_its_path_offline_and_online() {
    with_volume(0, async |volume| {
        sample(&volume).await;
        volume.unmount().await;
        spoil_blocks_with(&volume, b"contents");
        let (findings, volume) = repaired(&volume).await;
        assert_eq!(
            texts(&findings),
            ["/a/b/file: damaged data: 4096 bytes at offset 0"]
        );
        assert_eq!(
            volume.fs.scrub(&|_| true).await.unwrap().remaining,
            findings
        );
    });
}

#[test]
fn a_volume_whose_only_node_is_lost_comes_back_empty() {
    with_volume(0, async |volume| {
        sample(&volume).await;
        volume.unmount().await;
        spoil_blocks_with(&volume, b"user.note");
        let (findings, volume) = repaired(&volume).await;
        assert!(
            texts(&findings).contains(&"/: the root directory's owner and permissions are lost")
        );
        assert!(
            volume.file("/new", b"").await.id() > InodeId(5),
            "ids are not used again"
        );
        assert_eq!(volume.names_in("/").await, ["new"]);
    });
}

#[test]
fn after_the_loss_of_any_node_each_file_is_whole_or_named_in_the_findings() {
    const FILES: u64 = 150;
    let path_of = |index: u64| format!("/d{}/{index:0200}", index % 3);
    let media = with_volume(0, async |volume| {
        for directory in ["/d0", "/d1", "/d2"] {
            volume.directory(directory).await;
        }
        for index in 0..FILES {
            volume.file(&path_of(index), &noise(index, 100)).await;
        }
        volume.unmount().await;
        volume.device.media()
    });
    // Of all blocks past the log, only the two copies of each part of a node are alike.
    let blocks: Vec<_> = media
        .blocks()
        .filter(|(block, _)| *block >= 5 << 20)
        .collect();
    let twin_of = |(index, (block, bytes)): (usize, &(u64, &bytes::Bytes))| {
        Some([
            *block,
            blocks[index + 1..]
                .iter()
                .find(|(_, other)| other == bytes)?
                .0,
        ])
    };
    let twins: Vec<_> = blocks.iter().enumerate().filter_map(twin_of).collect();
    let mut lossy_rounds = 0;
    for pair in twins.iter().step_by(4) {
        with_volume(0, async |mut volume| {
            volume.unmount().await;
            volume.device = crate::device::SimulatedDevice::with(media.clone(), Default::default());
            volume
                .device
                .alter(|media| pair.iter().for_each(|block| media.flip_bit(*block, 0)));
            let (findings, volume) = repaired(&volume).await;
            let tree = tree_of(&volume).await;
            let is_whole = |index: &u64| {
                tree.values()
                    .any(|node| node.contents.starts_with(&noise(*index, 100)))
            };
            let gone: Vec<_> = (0..FILES).filter(|index| !is_whole(index)).collect();
            let is_named = |index: &u64| {
                findings
                    .iter()
                    .any(|finding| finding.text.contains(&path_of(*index)[4..]))
            };
            assert!(gone.iter().all(is_named), "{findings:#?}");
            lossy_rounds += usize::from(!gone.is_empty() && gone.len() < FILES as usize / 2);
        });
    }
    assert!(lossy_rounds >= 2);
}

#[test]
fn one_repair_mends_any_mixture_of_faults() {
    for seed in crate::fs::testing::seeds(12) {
        with_volume(seed, async |volume| {
            let (mut rng, mut model) = (Rng::with_seed(seed), Model::default());
            let mut subject = Subject::new(volume.fs.clone(), volume.pass.clone());
            let scope = Scope {
                directory: String::new(),
                max_bytes: 5000,
            };
            for _ in 0..150 {
                let operation = Operation::random(&mut rng, &model, &scope);
                drop((model.apply(&operation), subject.apply(&operation).await));
            }
            let mut inodes = Vec::new();
            for (path, _) in model.paths() {
                inodes.push(volume.at(&path).await);
            }
            for _ in 0..12 {
                scramble(&volume, &mut rng, &inodes).await;
            }
            volume.unmount().await;
            let (findings, volume) = repaired(&volume).await;
            assert!(
                !findings.is_empty() && tree_of(&volume).await.contains_key(""),
                "seed {seed}"
            );
        });
    }
}

async fn scramble(volume: &TestVolume, rng: &mut Rng, inodes: &[Inode]) {
    let (store, pass) = (volume.fs.store(), &volume.pass);
    let [inode, other] = [(); 2].map(|()| &inodes[rng.usize(..inodes.len())]);
    let table = [Table::Names, Table::Listing, Table::Xattrs, Table::Symlink][rng.usize(..4)];
    let item = rng.choice(store.scan(pass, inode.id(), table, &[], 99).await.unwrap());
    let (small, parent) = (rng.u32(..6), other.id());
    let mut transaction = store.begin(pass, Intent::Keep).await.unwrap();
    match (rng.u32(..8), item) {
        (0..3, Some((key, _))) => transaction.delete(inode.id(), table, &key),
        (3, Some((key, value))) => transaction.put(other.id(), table, &key, &value),
        (0..5, _) => add(
            &mut transaction,
            inode.id(),
            Entry::new(2 + u64::from(small), b"a", other),
        ),
        (5, _) => transaction.update(inode, move |attributes| attributes.links = small),
        (6, _) => transaction.update(inode, move |attributes| attributes.mode = small << 13),
        _ => transaction.update(inode, move |attributes| {
            (attributes.parent, attributes.position) = (parent, small.into())
        }),
    }
    transaction.commit().await.unwrap();
}
