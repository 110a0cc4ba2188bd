use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use qosfs::{Allocation, Kind, OnTarget, Pass};

use crate::{Image, kind_of};

#[test]
fn data_and_attributes_outlast_the_volume_that_wrote_them() {
    let (image, pass) = (Image::new(), &Pass::default());
    let path = Path::new("/d").join(OsStr::from_bytes(b"caf\xe9"));
    let data: Vec<u8> = (0..2_500_000u32).map(|index| (index % 251) as u8).collect();
    let long_ago = SystemTime::UNIX_EPOCH - Duration::new(86_400, 1);
    {
        let volume = image.open();
        volume.create_dir(pass, "d/").unwrap();
        volume
            .create_file(pass, &path)
            .unwrap()
            .write_at(pass, &data, 3)
            .unwrap();
        volume.set_owner(pass, &path, Some(12), Some(34)).unwrap();
        volume.set_permissions(pass, &path, 0o4750).unwrap();
        volume.set_times(pass, &path, None, Some(long_ago)).unwrap();
        volume.set_xattr(pass, &path, "user.kept", b"yes").unwrap();
        volume
            .set_xattr(pass, &path, "user.removed", b"no")
            .unwrap();
        volume.remove_xattr(pass, &path, "user.removed").unwrap();
    }

    let volume = image.open();
    let mut read = vec![0; 4 << 20];
    let len = volume
        .open_file(pass, &path)
        .unwrap()
        .read_at(pass, &mut read, 3)
        .unwrap();
    assert!(read[..len] == data);
    let metadata = volume.metadata(pass, &path).unwrap();
    assert_eq!(
        (
            metadata.uid,
            metadata.gid,
            metadata.permissions,
            metadata.modified
        ),
        (12, 34, 0o4750, long_ago)
    );
    assert_eq!(volume.xattr_names(pass, &path).unwrap(), ["user.kept"]);
    assert_eq!(
        volume.xattr(pass, &path, "user.kept").unwrap().unwrap(),
        b"yes"
    );
    assert_eq!(volume.xattr(pass, &path, "user.removed").unwrap(), None);
}

#[test]
fn paths_follow_links_and_dots_without_leaving_the_volume() {
    let (image, pass) = (Image::new(), &Pass::default());
    let volume = image.open();
    volume.create_dir(pass, "/a").unwrap();
    volume.create_dir(pass, "/a/b").unwrap();
    let inode = volume.create_file(pass, "/a/f").unwrap().metadata().inode;
    volume.symlink(pass, "a/b", "/relative").unwrap();
    volume.symlink(pass, "/a/f", "/a/b/absolute").unwrap();
    volume.symlink(pass, "loop", "/loop").unwrap();

    for path in [
        "a/f",
        "//a/./f",
        "/../../a/f",
        "/relative/../f",
        "/relative/absolute",
    ] {
        assert_eq!(volume.metadata(pass, path).unwrap().inode, inode, "{path}");
    }
    assert_eq!(
        volume.symlink_metadata(pass, "/relative").unwrap().kind,
        Kind::Symlink
    );
    assert_eq!(
        volume.read_link(pass, "/relative/absolute").unwrap(),
        Path::new("/a/f")
    );
    assert_eq!(
        kind_of(volume.metadata(pass, "/loop")),
        Some(ErrorKind::InvalidInput)
    );
}

#[test]
fn errors_have_the_kinds_of_the_standard_library() {
    let (image, pass) = (Image::new(), &Pass::default());
    let volume = image.open();
    volume.create_dir(pass, "/d").unwrap();
    let file = volume.create_file(pass, "/d/f").unwrap();
    let outcomes = [
        (
            kind_of(volume.open_file(pass, "/none")),
            ErrorKind::NotFound,
        ),
        (
            kind_of(volume.open_file(pass, "/d")),
            ErrorKind::IsADirectory,
        ),
        (
            kind_of(volume.create_file(pass, "/d/f")),
            ErrorKind::AlreadyExists,
        ),
        (
            kind_of(volume.read_dir(pass, "/d/f")),
            ErrorKind::NotADirectory,
        ),
        (
            kind_of(volume.remove_file(pass, "/d/f/")),
            ErrorKind::NotADirectory,
        ),
        (
            kind_of(volume.create_file(pass, "/new/")),
            ErrorKind::NotADirectory,
        ),
        (
            kind_of(volume.remove_dir(pass, "/d")),
            ErrorKind::DirectoryNotEmpty,
        ),
        (
            kind_of(volume.remove_dir(pass, "/")),
            ErrorKind::InvalidInput,
        ),
        (
            kind_of(volume.rename(pass, "/d/f", "/d", OnTarget::Refuse)),
            ErrorKind::AlreadyExists,
        ),
        (
            kind_of(volume.hard_link(pass, "/d", "/e")),
            ErrorKind::PermissionDenied,
        ),
        (
            kind_of(file.write_at(pass, b"x", u64::MAX)),
            ErrorKind::FileTooLarge,
        ),
        (
            kind_of(file.write_at(pass, &vec![1; 40 << 20], 0)),
            ErrorKind::StorageFull,
        ),
    ];
    for (index, (found, expected)) in outcomes.into_iter().enumerate() {
        assert_eq!(found, Some(expected), "case {index}");
    }
}

#[test]
fn appends_from_several_threads_do_not_overlap() {
    let (image, pass) = (Image::new(), &Pass::default());
    let volume = image.open();
    volume.create_file(pass, "/log").unwrap();
    std::thread::scope(|scope| {
        for writer in 1..=4u8 {
            let file = volume.open_file(pass, "/log").unwrap();
            scope.spawn(move || {
                for _ in 0..200 {
                    let (offset, mut read) = (file.append(pass, &[writer; 100]).unwrap(), [0; 100]);
                    file.read_at(pass, &mut read, offset).unwrap();
                    assert_eq!(read, [writer; 100]);
                }
            });
        }
    });
    assert_eq!(volume.metadata(pass, "/log").unwrap().len, 80_000);
}

#[test]
fn a_listing_ends_even_if_each_name_makes_another() {
    let (image, pass) = (Image::new(), &Pass::default());
    let volume = image.open();
    for index in 0..600 {
        volume
            .create_node(pass, format!("{index}"), Kind::Fifo, 0o600, 0)
            .unwrap();
    }
    let mut seen = 0;
    for entry in volume.read_dir(pass, "/").unwrap() {
        let name = entry.unwrap().name;
        assert_eq!(name, *seen.to_string());
        volume
            .hard_link(pass, &name, format!("{seen}.copy"))
            .unwrap();
        seen += 1;
    }
    assert_eq!(seen, 600);
}

#[test]
fn holes_take_no_space_and_can_be_found() {
    const MIB: u64 = 1 << 20;
    let (image, pass) = (Image::new(), &Pass::default());
    let volume = image.open();
    let file = volume.create_unnamed(pass, "/").unwrap();
    file.set_len(pass, 1 << 40).unwrap();
    file.write_at(pass, &[7; 16_384], MIB).unwrap();
    file.allocate(pass, MIB, 8192, Allocation::Punch).unwrap();
    file.link(pass, "/sparse").unwrap();
    assert_eq!(file.next_data(pass, 0).unwrap(), Some(MIB + 8192));
    assert_eq!(
        file.next_hole(pass, MIB + 8192).unwrap(),
        Some(MIB + 16_384)
    );
    assert_eq!(
        volume.metadata(pass, "/sparse").unwrap().allocated_bytes,
        8192
    );
}
