use super::*;

const BACKUP: &str = "class.backup = { weight = 25, limit = '5MB/s' }";

#[test]
fn a_key_that_is_set_binds_calls_outlives_a_reload_and_expires() {
    let rig = Rig::with(BACKUP);
    let pass = Pass::of(rig.governor.config().class_named("backup").unwrap());
    set(&rig.governor, "backup", "limit=1MB/s", Some(100 * SECOND)).unwrap();
    rig.reload(&BACKUP.replace("5MB", "8MB")).unwrap();
    assert!((9.0..10.1).contains(&rig.write(&pass, 10 * MB)));
    let set = &rig.readout().classes["backup"].overrides["limit"];
    assert!(set.value == "1MB/s" && (89.9..91.0).contains(&set.expires_in_seconds.unwrap()));
    rig.run(91 * SECOND);
    assert_eq!(rig.limit("backup"), Some(8));
    assert!(rig.readout().classes["backup"].overrides.is_empty());
}

#[test]
fn setting_a_key_again_replaces_its_expiry_and_no_other() {
    let rig = Rig::with(BACKUP);
    set(
        &rig.governor,
        "backup",
        "limit=1MB/s weight=1",
        Some(SECOND),
    )
    .unwrap();
    set(&rig.governor, "backup", "limit=none", Some(3 * SECOND)).unwrap();
    rig.run(2 * SECOND);
    assert_eq!(
        (rig.limit("backup"), rig.readout().classes["backup"].weight),
        (None, 25)
    );
    rig.run(2 * SECOND);
    assert_eq!(rig.limit("backup"), Some(5));
}

#[test]
fn a_refusal_names_the_cause_and_changes_nothing() {
    let rig = Rig::with(&format!(
        "{BACKUP}\nclass.nightly = {{ parent = 'backup', reserve = '2MB/s' }}\nclass.people.each.by = 'user'"
    ));
    let before = rig.governor.config();
    for (class, settings, expected) in [
        ("bakcup", "weight=1", "did you mean `backup`?"),
        ("backup", "weight=1 limt=1MB/s", "did you mean `limit`?"),
        ("backup", "weight=0", "from 1 to 10000"),
        ("backup", "weight=none", "from 1 to 10000"),
        ("backup", "limit=10Mb/s", "write `10MB/s`"),
        ("backup", "limit=0", "or `none`"),
        ("backup", "limit=1MB/s", "class `nightly` reserves 2MB/s"),
        ("default", "reserve=9MB/s", "8MB/s is free"),
        ("backup", "parent=default", "edit the class file"),
        ("backup", "each.limit=1MB/s", "has no automatic children"),
        ("people", "each.reserve=1MB/s", "`each` takes no `reserve`"),
        ("people/no-such-user", "weight=1", "no user `no-such-user`"),
        ("people/1-9", "weight=1", "one user"),
    ] {
        let refusal = rig.set(class, settings).unwrap_err();
        assert!(refusal.contains(expected), "{settings}: {refusal}");
    }
    assert!(Arc::ptr_eq(&before, &rig.governor.config()));
}

#[test]
fn a_key_with_no_effect_gets_a_warning_and_a_reservation_with_none_is_refused() {
    let rig = Rig::with("scheduler.policy = 'wrr'");
    assert!(rig.set("default", "latency=1s").unwrap()[0].contains("no effect"));
    assert!(rig.set("default", "weight=1").unwrap().is_empty());
    assert!(
        rig.set("default", "reserve=1MB/s")
            .unwrap_err()
            .contains("no reservations")
    );
}

#[test]
fn unset_ends_the_named_keys_or_all_and_refuses_one_that_is_not_set() {
    let rig = Rig::with(BACKUP);
    rig.set("backup", "limit=1MB/s weight=1 burst=1MiB")
        .unwrap();
    assert!(
        rig.unset("backup", "limit latency")
            .unwrap_err()
            .contains("no `latency`")
    );
    assert_eq!(rig.limit("backup"), Some(1));
    rig.unset("backup", "limit").unwrap();
    assert_eq!(
        (rig.limit("backup"), rig.readout().classes["backup"].weight),
        (Some(5), 1)
    );
    rig.unset("backup", "").unwrap();
    assert_eq!(rig.governor.config().classes, class_file(BACKUP).classes);
    assert!(rig.unset("backup", "").is_err());
}

#[test]
fn going_back_to_the_class_file_is_never_refused_and_says_if_that_overbooks() {
    let rig = Rig::with("class.a.reserve = '8MB/s'\nclass.b = {}");
    rig.set("a", "reserve=none").unwrap();
    rig.set("b", "reserve=8MB/s").unwrap();
    assert!(rig.unset("a", "").unwrap()[0].contains("is booked"));
    assert_eq!(rig.readout().booked_bytes_per_second, 16 * MB);
    rig.set("b", "weight=5").unwrap();
}

#[test]
fn a_reload_ends_the_overrides_of_a_class_that_is_gone_and_says_so() {
    let rig = Rig::with(BACKUP);
    rig.set("backup", "limit=1MB/s").unwrap();
    assert!(rig.reload("").unwrap()[0].contains("class `backup` has ended"));
    rig.reload(BACKUP).unwrap();
    assert_eq!(rig.limit("backup"), Some(5));
}

#[test]
fn the_class_file_in_force_reads_back_as_what_is_in_force() {
    let rig = Rig::with(
        r#"class."a\"\u001b\\" = { weight = 25, limit = "5MB/s", burst = "1.5MiB", allow = [] }
        class.people.each = { by = "user", limit_iops = 9 }
        rule = [{ class = "people", uid = ["1-9", 20], process = 'x\x2d*' }]"#,
    );
    rig.set("a\"\x1b\\", "limit=none weight=7 reserve=1234567B/s")
        .unwrap();
    rig.set("people", "each.limit=3MB/s").unwrap();
    set(&rig.governor, "people/0", "weight=9", Some(7200 * SECOND)).unwrap();
    rig.set("people/0", "limit=none").unwrap();
    let text = rig.governor.class_file_in_force();
    for line in [
        "weight = 7    # set until the unmount; the class file has 25",
        "[class.\"people/root\"]\nweight = 9    # set for another 2h",
    ] {
        assert!(text.contains(line) && !text.contains('\x1b'), "{text}");
    }
    let (read_back, in_force) = (
        Config::parse(&text).unwrap(),
        rig.governor.orders().classes(),
    );
    assert_eq!(read_back.classes, in_force.classes);
    assert_eq!(read_back.rules[0].conditions, in_force.rules[0].conditions);
    assert_eq!(read_back.scheduler, in_force.scheduler);
}

#[test]
fn keys_that_could_bind_nobody_are_refused() {
    let rig = Rig::new();
    let text = "class.pods.each.by = 'cgroup'\nclass.people.each.by = 'user'\nclass.'people/no-such-user' = {}";
    let loaded = crate::config::Loaded::from_contents(text.as_bytes()).unwrap();
    rig.governor.reconfigure(Arc::new(loaded.config)).unwrap();
    assert!(
        rig.set("pods/*", "weight=1")
            .unwrap_err()
            .contains("`each.KEY`")
    );
    assert!(
        rig.set("people/no-such-user", "weight=1")
            .unwrap_err()
            .contains("reload first")
    );
}
