//! One wrong item or count at a time.

use super::*;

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

#[test]
fn what_is_recorded_twice_is_restored_without_loss() {
    let faults: [(Fault, &str); 17] = [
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
            |t, s| t.update(&s.a, |a| a.xattr_bytes = 1 << 20),
            "/a: its extended attributes are miscounted",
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
                crate::backend::NewInode::new(Kind::Directory, 0o777, stranger),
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
