use super::*;
use crate::config::Config;
use crate::device::Model;
use crate::runtime::SECOND;

const CLASSES: &str = "
[class.a]
fast_space = '8MiB'
[class.b]
fast_space = '8MiB'
[class.pinned]
tier = 'fast'
fast_space = '4MiB'
";

fn configure(rig: &Rig, classes: &str) {
    let config = Config::parse(classes).unwrap();
    rig.store.governor().reconfigure(Arc::new(config)).unwrap();
}

fn tiered() -> Rig {
    let rig = Rig::pool(0, &[(64 * MIB, Tier::Fast), (256 * MIB, Tier::Slow)]);
    configure(&rig, CLASSES);
    rig
}

fn pass(rig: &Rig, class: &str) -> Pass {
    Pass::of(rig.store.governor().config().class_named(class).unwrap())
}

fn file(rig: &Rig, pass: &Pass, mib: u64) -> Object {
    let object = rig.create();
    (0..mib).for_each(|at| {
        rig.run(
            rig.store
                .write(pass, &object, Payload::new(at * MIB, &vec![0; 1 << 20])),
        )
    });
    rig.sync(&object);
    object
}

/// Reads a block of every stripe, `times` over, and gives the migrations time after each.
fn visit(rig: &Rig, pass: &Pass, object: &Object, times: u32) {
    for _ in 0..times {
        for offset in (0..object.status().size).step_by(4 << 20) {
            rig.run(rig.store.read(pass, object, None, offset, 4096));
        }
        rig.runtime.block_on(rig.runtime.sleep(5 * SECOND));
    }
}

fn fast_mib(object: &Object) -> u64 {
    object.resident.state.lock().record.fast.blocks / 256
}

#[test]
fn data_moves_to_the_fast_tier_once_it_is_hot() {
    let rig = tiered();
    let a = pass(&rig, "a");
    let object = file(&rig, &a, 8);
    visit(&rig, &a, &object, 2);
    assert_eq!(fast_mib(&object), 0);
    visit(&rig, &a, &object, 1);
    let slow_reads = rig.devices[1].counts().reads;
    visit(&rig, &a, &object, 1);
    assert_eq!(rig.devices[1].counts().reads, slow_reads);
    let readout = rig.store.readout();
    assert_eq!(
        (
            readout.classes["a"].hit_ratio,
            readout.classes["a"].fast_bytes
        ),
        (Some(0.25), 8 * MIB)
    );
}

#[test]
fn a_class_evicts_only_its_own_colder_data() {
    let rig = tiered();
    let (a, b) = (pass(&rig, "a"), pass(&rig, "b"));
    let (working_set, old, scanned) = (file(&rig, &a, 8), file(&rig, &b, 8), file(&rig, &b, 64));
    visit(&rig, &a, &working_set, 3);
    visit(&rig, &b, &old, 3);
    visit(&rig, &b, &scanned, 4);
    assert_eq!([&working_set, &old, &scanned].map(fast_mib), [8, 8, 0]);
    visit(&rig, &b, &scanned, 6);
    assert_eq!([&working_set, &old, &scanned].map(fast_mib), [8, 0, 8]);
}

#[test]
fn a_tier_places_new_data_up_to_the_bound_which_outlasts_a_mount() {
    let rig = tiered();
    let first = file(&rig, &pass(&rig, "pinned"), 3);
    assert_eq!(fast_mib(&first), 3);
    let rig = rig.after_power_cut(0);
    configure(&rig, CLASSES);
    assert_eq!(fast_mib(&file(&rig, &pass(&rig, "pinned"), 3)), 1);
    rig.unlink(&rig.object(first.id()));
    rig.run(rig.store.wait_for_reaper());
    assert_eq!(fast_mib(&file(&rig, &pass(&rig, "pinned"), 5)), 3);
}

#[test]
fn a_files_tier_beats_heat_and_moves_what_is_read() {
    let rig = tiered();
    let on = |tier| Pass {
        tier: Some(tier),
        ..pass(&rig, "a")
    };
    let object = file(&rig, &on(Tier::Fast), 8);
    assert_eq!(fast_mib(&object), 8);
    visit(&rig, &on(Tier::Slow), &object, 10);
    assert_eq!(fast_mib(&object), 0);
}

#[test]
fn a_class_that_is_gone_gives_its_fast_space_back() {
    let rig = tiered();
    let object = file(&rig, &pass(&rig, "pinned"), 4);
    configure(&rig, "");
    rig.runtime.block_on(rig.runtime.sleep(5 * SECOND));
    assert_eq!(fast_mib(&object), 0);
}

#[test]
fn a_checkpoint_leaves_a_class_no_debt_at_a_device_that_has_none_of_its_data() {
    let on = |(media, model)| {
        let options = SimulatedOptions {
            model,
            ..SimulatedOptions::default()
        };
        SimulatedDevice::with(media, options)
    };
    let media = tiered().closed().into_iter();
    let devices: Vec<_> = media.zip([Model::Instant, Model::Drive]).map(on).collect();
    let rig = Rig::on(0, devices).unwrap();
    configure(&rig, CLASSES);
    let commit = |class, object: &Object, block: u64| {
        let pass = pass(&rig, class);
        rig.run((rig.store).write(&pass, object, Payload::new(block * 4096, &[1; 4096])));
        rig.run(rig.store.sync(&pass, object));
    };
    let (on_fast, on_slow) = (rig.create(), rig.create());
    (0..100).for_each(|block| commit("pinned", &on_fast, block));
    commit("a", &on_slow, 0);
    rig.run(rig.store.checkpoint());
    let seconds = |class: &str| rig.store.readout().classes[class].totals.device_seconds;
    assert!(seconds("a") > 0.001, "{}", seconds("a"));
    assert!(seconds("pinned") < 0.001, "{}", seconds("pinned"));
}

#[test]
fn a_checkpoint_flushes_a_device_that_it_has_nothing_for_only_for_the_superblocks() {
    let rig = tiered();
    rig.create();
    let before = rig.devices[1].counts();
    rig.run(rig.store.checkpoint());
    let after = rig.devices[1].counts();
    assert_eq!(after.written_bytes - before.written_bytes, 3 * 4096);
    assert_eq!(after.flushes - before.flushes, 2);
}
