use super::*;
use Counter::*;

const CLASSES: &str = "class.backup = { weight = 400, limit_write = '10MB/s' }
class.nightly.parent = 'backup'
class.people.weight = 50
class.alice.parent = 'people'
class.bob.parent = 'people'";

/// What `why` says of `class` after 8 s, in which the classes counted these seconds.
fn why(class: &str, counted: &[(&str, Counter, u64)]) -> String {
    let (config, stats) = (Config::parse(CLASSES).unwrap(), Stats::default());
    let id = |name| config.class_named(name).unwrap();
    for (name, counter, seconds) in counted {
        stats
            .class(id(name))
            .add(SECOND, *counter, seconds * SECOND);
    }
    stats
        .class(id(class))
        .record_latency(SECOND, if counted.is_empty() { 0 } else { SECOND });
    *stats.class(id("nightly")).last_limit.lock() = Some(LimitKey {
        class: id("backup"),
        is_of_each: false,
        ending: "_write",
    });
    let readout = Readout::take(&stats, &config, 8 * SECOND, Vec::new(), None);
    readout.why(class, "/my data").join("\n")
}

#[test]
fn a_wait_for_the_share_names_who_had_the_device_and_the_weight_on_that_level() {
    let beside = |nightly, bob| {
        let counted = [
            ("alice", ShareWaitNanos, 7),
            ("alice", DeviceNanos, 1),
            ("nightly", DeviceNanos, nightly),
            ("bob", DeviceNanos, bob),
        ];
        why("alice", &counted)
    };
    assert_eq!(
        beside(6, 1),
        "In the last 8 s it read 0B and wrote 0B, with a p99 of 1s.\n\
         It waited 7s for its share of the device.\n\
         The device was busy for 8s, of which this class had 12.5%, `backup` 75.0%, `bob` 12.5%.\n\
         The `weight` of class `people` is 50. To raise it: qosfs set '/my data' people weight=100"
    );
    assert!(beside(1, 6).ends_with("alice weight=200"));
}

#[test]
fn a_wait_for_a_limit_names_the_key_and_the_ancestor_that_has_it() {
    let answer = why(
        "nightly",
        &[
            ("nightly", LimitWaitNanos, 6),
            ("nightly", ShareWaitNanos, 1),
        ],
    );
    assert!(answer.contains("waited 6s in all for a limit"), "{answer}");
    assert!(answer.ends_with("`limit_write` of class `backup`, which is 10MB/s. To raise it: qosfs set '/my data' backup limit_write=20MB/s"), "{answer}");
}

#[test]
fn a_class_that_has_the_device_to_itself_is_told_that_no_key_helps() {
    let writer = why(
        "bob",
        &[("bob", WatermarkWaitNanos, 5), ("bob", DeviceNanos, 8)],
    );
    assert!(
        writer.contains("5s in all at the cache's watermark") && writer.contains("No key"),
        "{writer}"
    );
    let reader = why("bob", &[("bob", DeviceNanos, 8)]);
    assert!(
        reader.contains("only for the device") && reader.contains("No key"),
        "{reader}"
    );
}

#[test]
fn an_idle_class_is_said_to_be_so() {
    assert_eq!(
        why("bob", &[]),
        "It has not used the volume in the last few seconds."
    );
}
