//! Names, listings, links and paths.

use futures_lite::future::{poll_once, zip};

use crate::backend::*;
use crate::fs::create::MAX_LINKS;
use crate::fs::edit::Edit;
use crate::fs::rename::SHAPE_OF_TREE;
use crate::fs::*;
use crate::runtime::MILLISECOND;
use crate::store::Intent;
use crate::testing::volume::{TestVolume, noise, resolve, with_volume};

async fn path_of(volume: &TestVolume, inode: &Inode) -> Option<String> {
    let path = volume.fs.path(&volume.pass, inode).await.unwrap();
    path.map(|path| String::from_utf8(path).unwrap())
}

#[test]
fn a_listing_resumes_at_its_position_whatever_happened_meanwhile() {
    with_volume(0, async |volume| {
        for name in ["/e", "/d", "/c", "/b", "/a"] {
            volume.file(name, b"").await;
        }
        let (fs, pass, root) = (&volume.fs, &volume.pass, volume.at("/").await);
        let end = fs.listing_end(&root);
        let first = fs.list(pass, &root, 0..end, 2).await.unwrap();
        volume.unlink("/d").await;
        volume.rename("/e", "/seen already").await.unwrap();
        volume.rename("/c", "/not seen yet").await.unwrap();
        volume.file("/new", b"").await;
        volume.file("/newer", b"").await;
        volume.rename("/new", "/a").await.unwrap();

        let volume = volume.remount().await;
        let root = volume.at("/").await;
        let rest = volume
            .fs
            .list(pass, &root, first[1].position + 1..end, 9)
            .await
            .unwrap();
        let names: Vec<_> = first.iter().chain(&rest).map(|entry| &entry.name).collect();
        assert_eq!(names, ["e", "d", "not seen yet", "b", "a"]);
    });
}

/// Makes `depth` directories of one `name`, each in the last, and a file `f` in the deepest.
async fn file_below(volume: &TestVolume, top: Inode, name: &str, depth: usize) -> Inode {
    let mut inode = top;
    for (name, kind) in
        std::iter::repeat_n((name, Kind::Directory), depth).chain([("f", Kind::File)])
    {
        let new = NewInode::new(kind, 0o755, Owner::default());
        inode = volume
            .fs
            .create(&volume.pass, &inode, name.as_bytes(), &new)
            .await
            .unwrap();
    }
    inode
}

#[test]
fn a_deep_path_follows_moves_and_exchanges_above_it_and_is_walked_only_once() {
    with_volume(0, async |volume| {
        let file = file_below(&volume, volume.directory("/a").await, "d", 1000).await;
        let other = file_below(&volume, volume.directory("/b").await, "e", 1).await;
        let expected = |top: &str| Some(format!("{top}{}/f", "/d".repeat(999)));
        assert_eq!(path_of(&volume, &file).await, expected("/a/d"));
        assert_eq!(path_of(&volume, &other).await.unwrap(), "/b/e/f");
        volume.rename("/a", "/c").await.unwrap();
        assert_eq!(path_of(&volume, &file).await, expected("/c/d"));
        let (from, to) = (volume.at("/c").await, volume.at("/b").await);
        let how = Rename {
            target: OnTarget::Exchange,
            whiteout: None,
        };
        let exchange = volume.fs.rename(
            &volume.pass,
            (&from, b"d"),
            (&to, b"e"),
            how,
            nothing_mapped,
        );
        exchange.await.unwrap();
        assert_eq!(path_of(&volume, &other).await.unwrap(), "/c/d/f");
        // A task has steps for far fewer than 1,000 directories in one poll.
        let ends_in_one_poll = || {
            let (fs, pass, file) = (volume.fs.clone(), volume.pass.clone(), file.clone());
            let poll = async move { poll_once(fs.path(&pass, &file)).await.is_some() };
            volume.runtime.spawn(poll)
        };
        assert!(!ends_in_one_poll().await);
        assert_eq!(path_of(&volume, &file).await, expected("/b/e"));
        assert!(ends_in_one_poll().await);
    });
}

#[test]
fn a_path_leaves_out_the_directories_beyond_32_kib() {
    with_volume(0, async |volume| {
        let name = "n".repeat(255);
        let file = file_below(&volume, volume.at("/").await, &name, 200).await;
        let expected = format!("/{name}").repeat(128) + "/f";
        assert_eq!(path_of(&volume, &file).await, Some(expected));
    });
}

#[test]
fn names_are_any_bytes_but_slash_and_nul_up_to_255() {
    with_volume(0, async |volume| {
        let (fs, pass, root) = (&volume.fs, &volume.pass, volume.at("/").await);
        let new = NewInode::new(Kind::File, 0o644, Owner::default());
        for name in [&b"caf\xe9\n"[..], &[0xff; 255], b"..."] {
            let made = fs.create(pass, &root, name, &new).await.unwrap();
            assert_eq!(fs.lookup(pass, &root, name).await.unwrap().id(), made.id());
        }
        for name in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
            assert!(matches!(
                fs.create(pass, &root, name, &new).await,
                Err(Error::Invalid(_))
            ));
        }
        assert!(matches!(
            fs.lookup(pass, &root, &[b'x'; 256]).await,
            Err(Error::NameTooLong)
        ));
    });
}

#[test]
fn only_the_root_reserves_the_name_of_the_pseudo_files() {
    with_volume(0, async |volume| {
        volume.directory("/d").await;
        let file = volume.file("/d/.qosfs", b"").await;
        assert!(matches!(
            volume.rename("/d/.qosfs", "/.qosfs").await,
            Err(Error::NotPermitted(_))
        ));
        assert!(matches!(
            volume.link(&file, "/.qosfs").await,
            Err(Error::NotPermitted(_))
        ));
    });
}

#[test]
fn a_file_has_a_path_for_as_long_as_it_has_a_name() {
    with_volume(0, async |volume| {
        volume.directory("/d").await;
        let file = volume.file("/first", b"").await;
        volume.link(&file, "/second").await.unwrap();
        volume.rename("/second", "/d/moved").await.unwrap();
        assert_eq!(path_of(&volume, &file).await.unwrap(), "/first");
        volume.unlink("/first").await;
        volume.rename("/d", "/e").await.unwrap();
        assert_eq!(path_of(&volume, &file).await.unwrap(), "/e/moved");
        volume.unlink("/e/moved").await;
        assert_eq!(path_of(&volume, &file).await, None);
        assert_eq!(path_of(&volume, &volume.at("/").await).await.unwrap(), "/");
    });
}

#[test]
fn a_removed_directory_takes_no_new_names() {
    with_volume(0, async |volume| {
        let (fs, pass, root) = (&volume.fs, &volume.pass, volume.at("/").await);
        volume.directory("/d").await;
        let file = volume.file("/f", b"").await;
        let gone = fs.remove_directory(pass, &root, b"d").await.unwrap();
        let new = NewInode::new(Kind::File, 0o644, Owner::default());
        assert!(matches!(
            fs.create(pass, &gone, b"x", &new).await,
            Err(Error::NotFound)
        ));
        assert!(matches!(
            fs.link(pass, &file, &gone, b"x").await,
            Err(Error::NotFound)
        ));
        let renamed = fs
            .rename(
                pass,
                (&root, b"f"),
                (&gone, b"x"),
                Rename::default(),
                nothing_mapped,
            )
            .await;
        assert!(matches!(renamed, Err(Error::NotFound)));
    });
}

#[test]
fn links_stop_at_the_limit() {
    with_volume(0, async |volume| {
        let file = volume.file("/f", b"").await;
        let mut edit = Edit::begin(&volume.fs.inodes, &volume.pass, Intent::Keep)
            .await
            .unwrap();
        edit.update(&file, |attributes| attributes.links = MAX_LINKS - 1);
        edit.commit().await.unwrap();
        volume.link(&file, "/last").await.unwrap();
        assert!(matches!(
            volume.link(&file, "/too many").await,
            Err(Error::TooManyLinks)
        ));
    });
}

#[test]
fn two_directories_cannot_move_into_each_other_at_once() {
    with_volume(0, async |volume| {
        for path in ["/p", "/q", "/p/a", "/q/b", "/p/a/x", "/q/b/y"] {
            volume.directory(path).await;
        }
        // The two share no inode. Both have made their plans by the time that they may go on.
        let held = volume.fs.inodes.locks.lock(SHAPE_OF_TREE).await;
        let release = async {
            volume.runtime.sleep(MILLISECOND).await;
            assert!(resolve(&volume.fs, &volume.pass, "/p/a").await.is_ok());
            drop(held);
        };
        let renames = zip(
            volume.rename("/p/a", "/q/b/y/a"),
            volume.rename("/q/b", "/p/a/x/b"),
        );
        let (outcomes, ()) = zip(renames, release).await;
        assert!(matches!(outcomes, (Ok(None), Err(Error::Invalid(_)))));
    });
}

#[test]
fn a_file_that_is_published_by_rename_or_link_is_whole_after_a_crash() {
    for (len, name) in [
        (100, "/old"),
        (2 << 20, "/old"),
        (100, "/fresh"),
        (100, "/unnamed"),
    ] {
        with_volume(0, async |volume| {
            let (fs, pass, root) = (&volume.fs, &volume.pass, volume.at("/").await);
            volume.file("/old", b"old").await;
            if name == "/unnamed" {
                let new = NewInode::new(Kind::File, 0o644, Owner::default());
                let file = fs.create_unnamed(pass, &root, &new).await.unwrap();
                volume.write(&file, 0, &noise(1, len)).await;
                volume.link(&file, name).await.unwrap();
            } else {
                volume.file("/newborn", &noise(1, len)).await;
                volume.rename("/newborn", name).await.unwrap();
            }
            fs.sync(pass, &root).await.unwrap();
            let after = TestVolume::mount(&volume.runtime, volume.after_power_cut()).await;
            assert!(
                after.contents(name).await.unwrap() == noise(1, len),
                "{name}"
            );
        });
    }
}
