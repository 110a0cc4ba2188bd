use super::*;
use crate::backend::{self, Error, OnTarget};
use crate::store;
use crate::testing::durability::inspect::{apply, assert_no_leak, fill, tree, write_file};
use crate::testing::durability::machine::Outage;
use crate::testing::model::Operation;

fn was_accepted<T>(result: backend::Result<T>) -> bool {
    match result {
        Ok(_) => true,
        Err(Error::Storage(store::Error::NoSpace)) => false,
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn a_volume_full_of_small_files_keeps_them_through_a_crash_and_can_delete_them() {
    let (machine, mount) = new_volume(16 * MIB);
    let accepted =
        |index: &u64| was_accepted(write_file(&mount, &format!("/{index}"), 20_000, *index));
    assert!((0..).take_while(accepted).count() > 200);
    let before = tree(&mount).unwrap();
    mount
        .run(mount.store().sync_all(&Default::default()))
        .unwrap();
    let machine = machine.after(Outage::PowerCut, &mut fastrand::Rng::with_seed(0));
    let mount = machine.mount().unwrap();
    assert!(tree(&mount).unwrap() == before);
    assert_no_leak(&machine, mount);
}

#[test]
fn longer_names_are_refused_before_they_take_the_room_for_deleting() {
    let (machine, mount) = new_volume(16 * MIB);
    let names: Vec<_> = (0..1500).map(|index| format!("/{index}")).collect();
    names
        .iter()
        .for_each(|path| write_file(&mount, path, 0, 0).unwrap());
    fill(&mount, "/ballast", 0);
    let lengthen = |from: &&String| {
        let (from, to) = (from.to_string(), format!("{from:x<256}"));
        was_accepted(apply(
            &mount,
            Operation::Rename {
                from,
                to,
                target: OnTarget::Refuse,
                whiteout: false,
            },
        ))
    };
    let renamed = names.iter().take_while(lengthen).count();
    assert!((100..names.len()).contains(&renamed), "{renamed}");
    assert_no_leak(&machine, mount);
}
