use super::*;
use crate::runtime::SECOND;
use crate::testing::durability::inspect::{
    apply, assert_clean, assert_no_leak, sync_all, tree, write_file,
};
use crate::testing::durability::machine::Outage;
use crate::testing::model::{Operation, Target};

#[test]
fn a_cut_at_any_write_of_defragmenting_in_the_background_loses_nothing() {
    for writes in 0.. {
        let (machine, mount) = new_volume(32 * MIB);
        write_file(&mount, "/table", 2 << 20, 0).unwrap();
        sync_all(&mount);
        for block in (0..512).step_by(4) {
            let update = Operation::Write {
                to: Target::Path("/table".into()),
                offset: block * 4096,
                len: 4096,
                seed: block,
            };
            apply(&mount, update).unwrap();
        }
        sync_all(&mount);
        let before = tree(&mount).unwrap();
        let written_bytes = || machine.devices[0].counts().written_bytes;
        let written_before = written_bytes();
        machine.power().cut_after_writes(writes);
        mount.run(mount.runtime.sleep(60 * SECOND));
        let moved_bytes = written_bytes() - written_before;
        let was_cut = machine.power().is_cut();

        let machine = machine.after(Outage::PowerCut, &mut fastrand::Rng::with_seed(writes));
        assert_clean(machine.as_devices());
        let mount = machine.mount().unwrap();
        assert!(tree(&mount).unwrap() == before, "cut after {writes} writes");
        assert_no_leak(&machine, mount);
        if !was_cut {
            return assert!(moved_bytes >= 2 * MIB, "the table has not moved");
        }
    }
}
