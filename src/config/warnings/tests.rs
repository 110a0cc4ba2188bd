use super::*;

/// The warnings about inline `rules` for the classes `a`, `b` and `root_only`. Rule N is on line N + 1.
fn warnings(rules: &[&str]) -> Vec<String> {
    let rules: String = rules
        .iter()
        .map(|rule| format!("{{ {rule} }},\n"))
        .collect();
    let text =
        format!("rule = [\n{rules}]\n[class.a]\n[class.b]\n[class.root_only]\nallow = 'root'");
    Config::parse(text).unwrap().warnings()
}

fn hides(first: &str, later: &str) -> bool {
    let found = warnings(&[
        &format!("class = 'a', {first}"),
        &format!("class = 'b', {later}"),
    ]);
    found
        .iter()
        .any(|warning| warning.starts_with("line 3:") && warning.contains("line 2 hides"))
}

#[test]
fn a_rule_on_what_any_process_can_change_is_claimable_unless_the_class_has_a_list() {
    for key in [
        "process = 'x'",
        "exe = '/x'",
        "path = '/x'",
        "ionice = 'idle'",
        "cgroup = '*.service'",
    ] {
        assert!(
            warnings(&[&format!("class = 'a', {key}")])[0].contains("anyone can claim class `a`")
        );
        assert_eq!(
            warnings(&[&format!("class = 'a', uid = 5, {key}")]),
            [""; 0]
        );
        assert_eq!(warnings(&[&format!("class = 'root_only', {key}")]), [""; 0]);
    }
    assert_eq!(
        warnings(&["class = 'a', cgroup = '/system.slice/x.service'"]),
        [""; 0]
    );
}

#[test]
fn a_wider_rule_hides_a_narrower_one_and_not_the_reverse() {
    for (wide, narrow) in [
        ("uid = [0, 1]", "user = 'root'"),
        ("gid = 1", "gid = 1, process = 'x'"),
        ("process = 'borg*'", "process = ['borg', 'borgmatic*']"),
        ("path = '/a'", "path = '/a/*.log'"),
        ("path = '*.log'", "path = '/a/*.log'"),
        ("cgroup = '/a'", "cgroup = '/a/b'"),
        ("ionice = 'best-effort'", "ionice = 'best-effort:7'"),
        ("read_rate = '1MB/s'", "uid = 1"),
    ] {
        assert!(
            hides(wide, narrow) && !hides(narrow, wide),
            "{wide} and {narrow}"
        );
    }
    assert!(!hides("path = '/a'", "path = '/a*'") && !hides("uid = 1", "gid = 1"));
}

#[test]
fn a_rule_hides_nothing_from_those_whom_its_class_does_not_allow() {
    assert_eq!(
        warnings(&["class = 'root_only'", "class = 'a', uid = 5"]),
        [""; 0]
    );
    assert!(warnings(&["class = 'root_only'", "class = 'a', uid = 0"])[0].contains("hides"));
    assert!(warnings(&["class = 'root_only', uid = 5"])[0].contains("never puts user 5"));
}

#[test]
fn a_key_without_effect_is_pointed_out() {
    let found = Config::parse("scheduler.maximizer = true\nclass.a.burst = '1MB'")
        .unwrap()
        .warnings();
    assert!(
        found[0].contains("`maximizer`") && found[1].contains("`burst`"),
        "{found:?}"
    );
}

#[test]
fn what_is_valid_and_probably_not_meant_is_pointed_out() {
    for (text, phrase) in [
        (
            "scheduler.policy = 'wrr'\nclass.a.reserve = '1MB/s'",
            "`reserve` has no effect",
        ),
        (
            "scheduler.policy = 'reward'\nclass.a.latency = '1ms'",
            "`latency` has no effect",
        ),
        (
            "scheduler.policy = 'fifo'\nclass.a.weight = 5",
            "`weight` has no effect",
        ),
        ("class.Default.weight = 5", "not the built-in `default`"),
        (
            "rule = [{ class = 'default', process = 'tar, rsync' }]",
            "taken as one name",
        ),
    ] {
        let found = Config::parse(text).unwrap().warnings();
        assert!(found.len() == 1 && found[0].contains(phrase), "{found:?}");
    }
}
