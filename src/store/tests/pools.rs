use super::*;

fn slow(sizes_mib: &[u64]) -> Rig {
    Rig::pool(
        0,
        &sizes_mib
            .iter()
            .map(|size| (size * MIB, Tier::Slow))
            .collect::<Vec<_>>(),
    )
}

fn refusal(media: Vec<Media>) -> String {
    Rig::open(0, media)
        .err()
        .expect("the devices are refused")
        .to_string()
}

fn with_file(rig: &Rig, mib: usize) -> (ObjectId, Vec<u8>) {
    let (object, data) = (
        rig.create(),
        noise(&mut fastrand::Rng::with_seed(3), mib << 20),
    );
    rig.write(&object, 0, &data);
    rig.sync(&object);
    (object.id(), data)
}

#[test]
fn stripes_spread_by_capacity() {
    let rig = slow(&[4096, 4096, 8192]);
    let object = rig.create();
    let before: Vec<_> = (rig.store.devices().iter())
        .map(|device| device.used_bytes)
        .collect();
    (0..1000).for_each(|stripe| rig.write(&object, stripe * 4 * MIB, &[0; 64 << 10]));
    rig.sync(&object);
    for ((device, before), expected) in rig.store.devices().iter().zip(before).zip([250, 250, 500])
    {
        let stripes = (device.used_bytes - before) >> 16;
        assert!(
            stripes.abs_diff(expected) < 50,
            "{} has {stripes}",
            device.path
        );
    }
}

#[test]
fn data_spills_over_and_devices_come_in_any_order() {
    let rig = slow(&[16, 16, 32]);
    let (id, data) = with_file(&rig, 40);
    let mut media = rig.closed();
    media.reverse();
    assert!(Rig::open(0, media).unwrap().content(id) == data);
}

#[test]
fn a_missing_foreign_repeated_or_stale_device_is_named() {
    let old = slow(&[16, 16, 16]).closed();
    let new = Rig::open(0, old.clone()).unwrap().closed();
    let foreign = Rig::pool(9, &[(16 * MIB, Tier::Slow)]).closed().remove(0);
    let with_first = |first: &Media| vec![first.clone(), new[1].clone(), new[2].clone()];
    assert!(refusal(new[..2].to_vec()).starts_with("device 2 of the volume is missing (UUID "));
    assert!(refusal(with_first(&foreign)).starts_with("disk0 belongs to another volume"));
    assert!(refusal(with_first(&new[2])).starts_with("disk2 and disk0 are copies of one device"));
    assert!(refusal(with_first(&old[0])).starts_with("disk0 is stale"));
    assert!(refusal(with_first(&Media::new(16 * MIB))).starts_with("disk0 holds no qosfs volume"));
}

#[test]
fn a_volume_moves_whole_to_an_added_device() {
    let mut rig = slow(&[64]);
    let (id, data) = with_file(&rig, 20);
    let small = rig.create();
    rig.write(&small, 0, b"only in the log");
    rig.sync(&small);
    let added = simulated(1, Media::new(64 * MIB));
    rig.run(rig.store.add_device(added.clone(), Tier::Slow));
    rig.run(rig.store.remove_device("disk0", |_, _| true));
    rig.write(&small, 0, b"also");
    rig.sync(&small);
    assert!(refusal(vec![rig.devices[0].media()]).contains("holds no qosfs volume"));
    rig.devices = vec![added];
    let rig = rig.after_power_cut(0);
    assert!(rig.content(id) == data);
    assert_eq!(rig.content(small.id()), &b"also in the log"[..]);
}

#[test]
fn a_device_whose_data_does_not_fit_elsewhere_stays() {
    let rig = slow(&[32, 32]);
    let (id, data) = with_file(&rig, 36);
    let refused = |name| {
        rig.runtime
            .block_on(rig.store.remove_device(name, |_, _| true))
            .unwrap_err()
            .to_string()
    };
    assert!(refused("disk1").starts_with("the other devices lack "));
    assert!(refused("disk7").ends_with("name one of disk0, disk1"));
    assert!(rig.content(id) == data);
}

#[test]
fn growing_adds_exactly_the_new_blocks() {
    let rig = slow(&[32]);
    let before = rig.free_blocks();
    rig.devices[0].alter(|media| media.grow(200 * MIB));
    assert_eq!(rig.run(rig.store.grow()), [("disk0".to_owned(), 168 * MIB)]);
    assert_eq!(rig.free_blocks() - before, 168 * MIB / 4096);
    let (id, data) = with_file(&rig, 40);
    assert!(rig.after_power_cut(0).content(id) == data);
}

#[test]
fn the_log_moves_to_an_added_fast_device() {
    let mut rig = slow(&[64]);
    rig.devices.push(simulated(1, Media::new(32 * MIB)));
    rig.run(rig.store.add_device(rig.devices[1].clone(), Tier::Fast));
    let (object, before) = (rig.create(), rig.devices[0].counts());
    rig.write(&object, 0, b"commit");
    rig.sync(&object);
    assert_eq!(rig.devices[0].counts(), before);
    assert_eq!(rig.after_power_cut(0).content(object.id()), &b"commit"[..]);
}

#[test]
fn a_sync_leaves_alone_the_device_to_which_another_file_was_written_back() {
    for tier_of_log in [Tier::Fast, Tier::Slow] {
        let rig = Rig::pool(0, &[(256 * MIB, tier_of_log), (256 * MIB, Tier::Slow)]);
        let (bulk, journal) = (rig.create(), rig.create());
        let before = rig.devices[1].counts();
        rig.write(&bulk, 0, &vec![1; 8 << 20]);
        rig.run(rig.store.order_data(&rig.pass, &bulk));
        let written_back = rig.devices[1].counts();
        assert!(written_back.written_bytes - before.written_bytes >= 4 * MIB);
        assert_eq!(written_back.flushes - before.flushes, 1);

        rig.write(&journal, 0, &[2; 4096]);
        rig.sync(&journal);
        assert_eq!(rig.devices[1].counts(), written_back);
        let rig = rig.after_power_cut(0);
        assert!(rig.content(bulk.id()) == vec![1; 8 << 20]);
        assert!(rig.content(journal.id()) == vec![2; 4096]);
    }
}
