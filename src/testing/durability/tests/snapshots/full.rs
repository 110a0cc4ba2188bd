//! Snapshots on a volume with no room left.

use super::*;

#[test]
fn on_a_full_volume_overwrites_are_refused_preallocated_space_is_not_and_deleting_works() {
    let (machine, mount) = new_volume(32 * MIB);
    write_file(&mount, "/table", 8 * MIB as usize, 1).unwrap();
    write_file(&mount, "/reserved", 0, 0).unwrap();
    let (of, how) = (
        Target::Path("/reserved".into()),
        Allocation::Reserve { keep_size: false },
    );
    apply(
        &mount,
        Operation::Allocate {
            of,
            offset: 0,
            len: 4 * MIB,
            how,
        },
    )
    .unwrap();
    fill(&mount, "/ballast", 2 * MIB);
    take(&mount, "then");
    let (then, mut table) = (tree_of(&mount, "then"), noise(1, 8 * MIB as usize));

    // Every other page, so that each has an extent of its own.
    let offsets = (0..8 * MIB).step_by(2 * PAGE as usize);
    let accepted =
        offsets.take_while(|offset| !is_no_space(overwrite(&mount, "/table", *offset, PAGE, 2)));
    let accepted: Vec<_> = accepted.collect();
    assert!((200..512).contains(&accepted.len()), "{}", accepted.len());
    (accepted.iter()).for_each(|at| {
        table[*at as usize..][..PAGE as usize].copy_from_slice(&noise(2, PAGE as usize))
    });
    // What has been written since the snapshot is not in it.
    overwrite(&mount, "/table", 0, PAGE, 2).unwrap();
    for page in 0..4 * MIB / PAGE {
        overwrite(&mount, "/reserved", page * 7 % 1024 * PAGE, PAGE, 3).unwrap();
    }
    sync_all(&mount);

    let machine = machine.after(Outage::PowerCut, &mut fastrand::Rng::with_seed(0));
    let mount = machine.mount().unwrap();
    assert!(tree(&mount).unwrap()["/table"].contents == table && tree_of(&mount, "then") == then);
    remove_file(&mount, "/ballast");
    assert!(is_no_space(overwrite(
        &mount,
        "/table",
        4 * MIB,
        2 * MIB,
        4
    )));
    mount.run(mount.fs.delete_snapshot("then")).unwrap();
    overwrite(&mount, "/table", 8 * MIB, 4 * MIB, 4).unwrap();
    assert_no_leak(&machine, mount);
}

#[test]
fn deletes_that_only_feed_a_snapshot_are_refused_while_the_snapshot_can_still_go() {
    let (machine, mount) = new_volume(32 * MIB);
    let names: Vec<_> = (0..1000).map(|index| format!("/{index:0200}")).collect();
    (names.iter()).for_each(|path| write_file(&mount, path, 1, 0).unwrap());
    take(&mount, "then");
    fill(&mount, "/ballast", 0);
    let refusal = mount.run(mount.fs.take_snapshot("more")).unwrap_err();
    assert!(refusal.to_string().contains("too full"), "{refusal}");
    let unlink = |path: &&String| {
        !is_no_space(apply(
            &mount,
            Operation::Unlink {
                path: path.to_string(),
            },
        ))
    };
    let removed = names.iter().take_while(unlink).count();
    assert!((50..names.len()).contains(&removed), "{removed}");
    assert_eq!(tree_of(&mount, "then").len(), 1 + names.len());
    assert_no_leak(&machine, mount);
}

/// A full volume with a snapshot of a file in which each block has an extent of its own.
fn full_with_scattered_file(blocks: u64) -> (Machine, Mount) {
    let (machine, mount) = new_volume(64 * MIB);
    write_file(&mount, "/scattered", 0, 0).unwrap();
    (0..blocks).for_each(|at| overwrite(&mount, "/scattered", 2 * at * PAGE, PAGE, 1).unwrap());
    take(&mount, "then");
    fill(&mount, "/ballast", 0);
    (machine, mount)
}

#[test]
fn on_a_full_volume_a_range_that_a_snapshot_has_is_cleared_whole_or_not_at_all() {
    const BLOCKS: u64 = 8000;
    let (machine, mount) = full_with_scattered_file(BLOCKS);
    let clear = |offset, len, how| {
        let of = Target::Path("/scattered".into());
        is_no_space(apply(
            &mount,
            Operation::Allocate {
                of,
                offset,
                len,
                how,
            },
        ))
    };
    let file = mount
        .run(resolve(&mount.fs, &Pass::default(), "/scattered"))
        .unwrap();
    assert!(clear(0, 2 * BLOCKS * PAGE, Allocation::Punch));
    assert!(clear(0, 100 * PAGE, Allocation::Zero { keep_size: true }));
    assert_eq!(file.status().blocks, BLOCKS);
    drop(file);
    // Each of these has the snapshot keep a block.
    let punched = (0..BLOCKS).take_while(|at| !clear(2 * at * PAGE, 100, Allocation::Punch));
    assert!((50..500).contains(&punched.count()));
    assert_no_leak(&machine, mount);
}

#[test]
fn a_delete_that_lacked_the_room_goes_on_when_there_is_some() {
    let (_machine, mount) = full_with_scattered_file(8000);
    remove_file(&mount, "/scattered");
    settled_bytes(&mount);
    assert_eq!(mount.store().usage().objects, 3, "it had the room");
    remove_file(&mount, "/ballast");
    (0..2).for_each(|_| _ = settled_bytes(&mount));
    assert_eq!(mount.store().usage().objects, 1);
}
