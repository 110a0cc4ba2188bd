use std::sync::OnceLock;
use std::task::{Context, Wake, Waker};

use super::*;
use crate::runtime::SECOND;

/// Longer than any delay of the store's own tasks.
const A_LONG_TIME: u64 = 300 * SECOND;

impl Rig {
    fn read_only_after_power_cut(self, seed: u64) -> Self {
        let runtime = Runtime::simulated(seed);
        let devices = vec![simulated(0, self.devices[0].surviving_media(seed))];
        let options = OpenOptions {
            read_only: true,
            ..OpenOptions::default()
        };
        let opening = Store::open(Governor::plain(&runtime), as_devices(&devices), options);
        Self {
            store: runtime.block_on(opening).unwrap(),
            runtime,
            devices,
            pass: Pass::default(),
        }
    }

    #[track_caller]
    fn stays_unwritten(&self) {
        let before = self.devices[0].counts().writes;
        self.runtime.block_on(self.runtime.sleep(A_LONG_TIME));
        self.run(self.store.sync_all(&self.pass));
        assert_eq!(self.devices[0].counts().writes, before);
    }
}

#[test]
fn turning_read_only_makes_everything_durable_and_ends_all_writes() {
    let rig = Rig::new(64 * MIB);
    let (kept, deleted) = (rig.create(), rig.create());
    let data = noise(&mut fastrand::Rng::with_seed(1), 4 * MIB as usize);
    rig.write(&kept, 0, &data);
    rig.write(&deleted, 0, &data);
    rig.unlink(&deleted);
    rig.run(rig.store.make_read_only());
    drop(deleted);
    let refused = rig.try_write(&kept, 0, b"late");
    assert!(matches!(refused, Err(Error::ReadOnly(_))), "{refused:?}");
    rig.stays_unwritten();
    assert_eq!(rig.store.failure(), None);
    assert!(rig.after_power_cut(1).content(kept.id()) == data);
}

/// Turning read-only waits for the dirty data and then for the reaper. One of them has to cover a
/// wave that is under way, however soon the waiting thread goes on.
#[test]
fn whoever_waits_for_the_data_of_a_file_that_dies_finds_it_with_the_reaper() {
    struct Waiter(Store, OnceLock<bool>);
    impl Wake for Waiter {
        fn wake(self: Arc<Self>) {
            (self.1).get_or_init(|| self.0.services.reaper.works_for(Pass::default().class));
        }
    }
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.write(&object, 0, &vec![1; MIB as usize]);
    rig.unlink(&object);
    let waiter = Arc::new(Waiter(rig.store.clone(), OnceLock::new()));
    let waker = Waker::from(waiter.clone());
    let mut written = Box::pin(rig.store.services.write_back.write_out_all(rig.pass.class));
    let polled = written.as_mut().poll(&mut Context::from_waker(&waker));
    assert!(polled.is_pending());
    drop(object);
    assert_eq!(waiter.1.get(), Some(&true));
}

#[test]
fn the_stores_own_work_goes_on_when_it_is_writable_again() {
    let rig = Rig::new(64 * MIB);
    let empty = rig.free_blocks();
    for _ in 0..3 {
        let object = rig.create();
        rig.write(&object, 0, &vec![1; 8 * MIB as usize]);
        rig.unlink(&object);
        rig.run(rig.store.make_read_only());
        drop(object);
        rig.stays_unwritten();
        rig.run(rig.store.make_writable());
        rig.runtime.block_on(rig.runtime.sleep(A_LONG_TIME));
        assert!(rig.store.core.space.blocks().free + 16 >= empty);
    }
    let unsynced = rig.create();
    rig.write(&unsynced, 0, b"kept");
    rig.runtime.block_on(rig.runtime.sleep(10 * SECOND));
    assert_eq!(rig.after_power_cut(1).content(unsynced.id()), &b"kept"[..]);
}

#[test]
fn a_cut_at_any_write_of_turning_writable_after_a_crash_loses_nothing() {
    for writes in 0.. {
        let rig = Rig::new(64 * MIB);
        let (object, orphan) = (rig.create(), rig.create());
        rig.write(&orphan, 0, &vec![1; MIB as usize]);
        rig.sync(&orphan);
        rig.unlink(&orphan);
        rig.write(&object, 0, b"old");
        rig.sync(&object);

        let rig = rig.read_only_after_power_cut(writes);
        rig.stays_unwritten();
        rig.devices[0].power().cut_after_writes(writes);
        let object = rig.object(object.id());
        let appended = rig.runtime.block_on(async {
            rig.store.make_writable().await?;
            let payload = Payload::new(3, b" and new");
            rig.store.write(&rig.pass, &object, payload).await?;
            rig.store.make_read_only().await
        });

        let rig = rig.after_power_cut(writes);
        let content = rig.content(object.id());
        assert!(content == "old and new" || (content == "old" && appended.is_err()));
        rig.free_blocks();
        assert_eq!(rig.store.usage().objects, 2, "the orphan has leaked");
        if appended.is_ok() {
            assert!(writes > 3);
            break;
        }
    }
}
