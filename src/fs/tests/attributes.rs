//! Modes, ACLs, xattrs, settings and times.

use crate::backend::*;
use crate::config::{FileRate, Tier};
use crate::fs::flags::CAPABILITY_XATTR;
use crate::fs::*;
use crate::runtime::SECOND;
use crate::testing::volume::{TestVolume, noise, with_volume};
use crate::throttle::Pass;

/// From the form that `getfacl` prints, such as `u::7 u:1000:6 g::5 m::7 o::0`.
fn acl_of(text: &str) -> Vec<u8> {
    let mut value = 2u32.to_le_bytes().to_vec();
    for grant in text.split_whitespace() {
        let [class, id, rights] = grant.split(':').collect::<Vec<_>>()[..] else {
            panic!()
        };
        let tag: u16 = match (class, id) {
            ("u", "") => 1,
            ("u", _) => 2,
            ("g", "") => 4,
            ("g", _) => 8,
            ("m", _) => 16,
            _ => 32,
        };
        value.extend(tag.to_le_bytes());
        value.extend(rights.parse::<u16>().unwrap().to_le_bytes());
        value.extend(id.parse().unwrap_or(u32::MAX).to_le_bytes());
    }
    value
}

fn permissions(inode: &Inode) -> u32 {
    inode.metadata().permissions
}

async fn xattr(volume: &TestVolume, inode: &Inode, name: &[u8]) -> Option<Vec<u8>> {
    match volume.fs.xattr(&volume.pass, inode, name).await {
        Err(Error::NoSuchXattr) => None,
        value => Some(value.unwrap().into()),
    }
}

async fn chmod(volume: &TestVolume, inode: &Inode, permissions: u32) {
    let changes = Changes {
        permissions: Some(permissions),
        ..Changes::default()
    };
    volume
        .fs
        .change(&volume.pass, inode, &changes)
        .await
        .unwrap();
}

#[test]
fn an_access_acl_and_the_mode_follow_each_other() {
    with_volume(0, async |volume| {
        let file = volume.file("/f", b"").await;
        volume
            .set_xattr(&file, acl::ACCESS, &acl_of("u::6 u:7:7 g::4 m::7 o::1"))
            .await
            .unwrap();
        assert_eq!(permissions(&file), 0o671);
        chmod(&volume, &file, 0o2510).await;
        assert_eq!(
            xattr(&volume, &file, acl::ACCESS).await,
            Some(acl_of("u::5 u:7:7 g::4 m::1 o::0"))
        );

        let how = SetXattr {
            clear_set_gid: true,
            ..SetXattr::default()
        };
        let plain = acl_of("u::7 g::5 o::4");
        volume
            .fs
            .set_xattr(&volume.pass, &file, acl::ACCESS, &plain, how)
            .await
            .unwrap();
        assert_eq!(
            (permissions(&file), xattr(&volume, &file, acl::ACCESS).await),
            (0o754, None)
        );
    });
}

#[test]
fn a_default_acl_takes_the_place_of_the_umask_and_passes_to_subdirectories() {
    with_volume(0, async |volume| {
        let directory = volume.directory("/d").await;
        let default = acl_of("u::7 g::5 g:9:7 m::7 o::5");
        volume
            .set_xattr(&directory, acl::DEFAULT, &default)
            .await
            .unwrap();
        let new = |kind, permissions| NewInode {
            umask: 0o077,
            ..NewInode::new(kind, permissions, Owner::default())
        };

        assert_eq!(
            permissions(&volume.make("/outside", new(Kind::File, 0o666)).await),
            0o600
        );
        let file = volume.make("/d/f", new(Kind::File, 0o666)).await;
        assert_eq!(permissions(&file), 0o664);
        assert_eq!(
            xattr(&volume, &file, acl::ACCESS).await,
            Some(acl_of("u::6 g::5 g:9:7 m::6 o::4"))
        );
        assert_eq!(xattr(&volume, &file, acl::DEFAULT).await, None);
        let below = volume.make("/d/d", new(Kind::Directory, 0o777)).await;
        assert_eq!(
            (
                permissions(&below),
                xattr(&volume, &below, acl::DEFAULT).await
            ),
            (0o775, Some(default.clone()))
        );
        assert!(matches!(
            volume.set_xattr(&file, acl::DEFAULT, &default).await,
            Err(Error::DefaultAclOnFile)
        ));
    });
}

#[test]
fn a_malformed_acl_is_refused() {
    with_volume(0, async |volume| {
        let file = volume.file("/f", b"").await;
        let lists = [
            "u::7 g::7",
            "u::7 u:1:7 g::7 o::7",
            "g::7 u::7 o::7",
            "u::8 g::7 o::7",
            "u::7 u::7 g::7 m::7 o::7",
        ];
        let cut = acl_of("u::7 g::7 o::7")[..27].to_vec();
        for value in lists.map(acl_of).into_iter().chain([cut, vec![1, 0, 0, 0]]) {
            assert!(matches!(
                volume.set_xattr(&file, acl::ACCESS, &value).await,
                Err(Error::Invalid(_))
            ));
        }
        assert_eq!(permissions(&file), 0o644);
    });
}

#[test]
fn a_program_loses_its_capabilities_when_its_data_or_owner_changes() {
    with_volume(0, async |volume| {
        let (fs, pass, file) = (
            &volume.fs,
            &volume.pass,
            volume.file("/f", b"program").await,
        );
        for way in 0..4 {
            volume
                .set_xattr(&file, CAPABILITY_XATTR, b"all")
                .await
                .unwrap();
            match way {
                0 => volume.write(&file, 0, b"x").await,
                1 => fs
                    .allocate(pass, &OpenFile::new(file.clone()), 0, 1, Allocation::Punch)
                    .await
                    .unwrap(),
                2 => fs
                    .change(
                        pass,
                        &file,
                        &Changes {
                            size: Some(1),
                            ..Changes::default()
                        },
                    )
                    .await
                    .unwrap(),
                _ => fs
                    .change(
                        pass,
                        &file,
                        &Changes {
                            gid: Some(1),
                            ..Changes::default()
                        },
                    )
                    .await
                    .unwrap(),
            }
            assert_eq!(
                xattr(&volume, &file, CAPABILITY_XATTR).await,
                None,
                "way {way}"
            );
        }
    });
}

#[test]
fn set_gid_is_cleared_only_where_the_group_may_execute_or_the_caller_is_outside_it() {
    with_volume(0, async |volume| {
        let file = volume.file("/f", b"").await;
        for (before, in_group, after) in [
            (0o6755, true, 0o755),
            (0o6745, true, 0o2745),
            (0o6745, false, 0o745),
            (0o1644, false, 0o1644),
        ] {
            chmod(&volume, &file, before).await;
            let cleared = volume.fs.clear_set_id(&volume.pass, &file, in_group);
            let cleared = cleared.await.unwrap();
            assert_eq!((cleared, permissions(&file)), (before != after, after));
        }
    });
}

#[test]
fn xattrs_reach_the_limits_of_linux_and_no_further() {
    with_volume(0, async |volume| {
        let file = volume.file("/f", b"").await;
        let name = |index: usize| format!("user.{index:0250}").into_bytes();
        let largest = noise(1, 64 << 10);
        volume.set_xattr(&file, &name(0), &largest).await.unwrap();
        for index in 1..255 {
            volume.set_xattr(&file, &name(index), b"").await.unwrap();
        }
        assert!(matches!(
            volume.set_xattr(&file, &name(255), b"").await,
            Err(Error::TooManyXattrs)
        ));
        let too_large = noise(1, (64 << 10) + 1);
        assert!(matches!(
            volume.set_xattr(&file, &name(1), &too_large).await,
            Err(Error::XattrTooLarge)
        ));
        assert!(matches!(
            volume.set_xattr(&file, b"other.x", b"").await,
            Err(Error::Unsupported(_))
        ));
        volume
            .fs
            .remove_xattr(&volume.pass, &file, &name(1))
            .await
            .unwrap();
        volume.set_xattr(&file, &name(255), b"").await.unwrap();

        let volume = volume.remount().await;
        let file = volume.at("/f").await;
        let names = volume.fs.xattr_names(&volume.pass, &file).await.unwrap();
        assert!(
            names
                .into_iter()
                .eq((0..256).filter(|index| *index != 1).map(name))
        );
        assert!(xattr(&volume, &file, &name(0)).await == Some(largest));
    });
}

#[test]
fn settings_are_inherited_and_reach_the_pass_of_a_file_that_is_open() {
    with_volume(0, async |volume| {
        let rate = |text: &str| text.parse::<FileRate>().ok();
        let directory = volume.directory("/d").await;
        volume
            .set_xattr(&directory, settings::READ_RATE, b"4MB/100ms")
            .await
            .unwrap();
        volume
            .set_xattr(&directory, settings::TIER, b"fast\0")
            .await
            .unwrap();
        volume.directory("/d/below").await;
        let file = OpenFile::new(volume.file("/d/below/f", b"").await);
        let pass = volume
            .fs
            .contents
            .file_pass(&volume.pass, &file)
            .await
            .unwrap();
        assert_eq!(
            (pass.read_rate, pass.write_rate, pass.tier),
            (rate("4MB/100ms"), None, Some(Tier::Fast))
        );

        volume
            .set_xattr(file.inode(), settings::WRITE_RATE, b"1MB/s")
            .await
            .unwrap();
        let by_rule = Pass {
            read_rate: rate("2MB/s"),
            write_rate: rate("2MB/s"),
            ..Pass::default()
        };
        let pass = volume.fs.contents.file_pass(&by_rule, &file).await.unwrap();
        assert_eq!(
            (pass.read_rate, pass.write_rate),
            (rate("2MB/s"), rate("1MB/s"))
        );
    });
}

#[test]
fn a_malformed_setting_is_refused_and_leaves_the_old_one() {
    with_volume(0, async |volume| {
        let file = volume.file("/f", b"").await;
        volume
            .set_xattr(&file, settings::READ_RATE, b"1MB/s")
            .await
            .unwrap();
        let bad: [(&[u8], &[u8]); 5] = [
            (settings::READ_RATE, b"4"),
            (settings::READ_RATE, b""),
            (settings::WRITE_RATE, b"\xffMB/s"),
            (settings::TIER, b"medium"),
            (b"user.qosfs.reed_rate", b"1MB/s"),
        ];
        for (name, value) in bad {
            assert!(matches!(
                volume.set_xattr(&file, name, value).await,
                Err(Error::Invalid(_))
            ));
        }
        assert_eq!(
            xattr(&volume, &file, settings::READ_RATE).await.unwrap(),
            b"1MB/s"
        );
    });
}

#[test]
fn reading_moves_the_access_time_as_the_mount_option_says() {
    // The first read, one soon after, one after a write, and one a day later.
    let expected = [
        (Atime::Relative, [true, false, true, true]),
        (Atime::Never, [false; 4]),
        (Atime::Always, [true; 4]),
    ];
    for (atime, expected) in expected {
        with_volume(0, async |mut volume| {
            volume.fs = FileSystem::new(volume.fs.store().clone(), atime);
            let file = volume.file("/f", b"x").await;
            let moves_after = async |seconds: u64| {
                let before = file.metadata();
                volume.runtime.sleep(seconds * SECOND).await;
                volume.contents("/f").await.unwrap();
                assert_eq!(file.metadata().changed, before.changed);
                file.metadata().accessed != before.accessed
            };
            let (first, second) = (moves_after(1).await, moves_after(1).await);
            volume.write(&file, 0, b"y").await;
            assert_eq!(
                [
                    first,
                    second,
                    moves_after(1).await,
                    moves_after(86_400).await
                ],
                expected
            );
        });
    }
}

#[test]
fn a_time_that_is_set_outlasts_the_write_back_of_earlier_data() {
    with_volume(0, async |volume| {
        let file = volume.file("/f", &noise(1, 1 << 20)).await;
        let modified = crate::store::Timestamp {
            seconds: -5,
            nanos: 999_999_999,
        };
        let changes = Changes {
            modified: Some(modified),
            ..Changes::default()
        };
        volume
            .fs
            .change(&volume.pass, &file, &changes)
            .await
            .unwrap();
        assert_eq!(
            volume.remount().await.at("/f").await.metadata().modified,
            modified
        );
    });
}
