//! Which automatic child a caller gets.

use super::*;

/// Names are looked up on other threads, which virtual time does not wait for.
const NAMELESS: u32 = 3_000_000;

#[test]
fn each_user_of_a_range_gets_a_child_and_others_do_not() {
    let rule = "class = 'a', uid = '3000000-3000009'";
    let fixture = Fixture::new(&[rule], "class.a.each.by = 'user'");
    assert_eq!(
        [NAMELESS - 1, NAMELESS, NAMELESS + 9, NAMELESS + 10].map(|uid| fixture.class(user(uid))),
        ["default", "a/3000000", "a/3000009", "default"]
    );
}

#[test]
fn a_path_rule_makes_its_child_only_when_such_a_file_is_used() {
    let fixture = Fixture::new(&["class = 'a', path = '/a'"], "class.a.each.by = 'user'");
    let governor = &fixture.classifier.placer.governor;
    let exists = || {
        governor
            .readout(Vec::new(), None)
            .classes
            .contains_key("a/3000000")
    };
    assert_eq!(fixture.class_at(user(NAMELESS), Some("/b")), "default");
    assert!(!exists());
    assert_eq!(
        fixture.class_at(user(NAMELESS), Some("/a/file")),
        "a/3000000"
    );
    assert!(exists());
}

#[test]
fn the_group_that_the_rule_names_counts_before_the_primary_one() {
    let facts = Facts {
        gids: vec![5, 6, 7],
        ..Facts::default()
    };
    for (rule, gid) in [("class = 'a', gid = '7-9'", 7), ("class = 'a'", 5)] {
        let config = config(&[rule], "class.a.each.by = 'group'");
        let decision = AppliedRules::to(&config, &facts).decide(&config, None);
        assert_eq!(
            decision.member(&config, &facts),
            Some(crate::config::Member::Group(gid))
        );
    }
}

#[test]
fn run_leads_to_the_callers_own_child_and_to_no_other() {
    let classes = "class.c = { each.by = 'user', allow = 3000000 }\nclass.'c/3000001' = {}";
    let fixture = Fixture::new(&["class = 'b'"], classes);
    assert!(
        fixture
            .enter(user(NAMELESS), "c/3000001")
            .unwrap_err()
            .contains("name `c`")
    );
    fixture.enter(user(NAMELESS), "c").unwrap();
    assert_eq!(fixture.class(user(NAMELESS)), "c/3000000");
}

#[test]
fn a_user_learns_of_anothers_classes_only_what_the_rules_say() {
    let fixture = Fixture::new(&["class = 'a', path = '/a'", "class = 'b'"], "");
    fixture.class_at(user(5), Some("/a"));
    let seen_by = |viewer| {
        let inquiry = Inquiry::User {
            uid: 5,
            gids: vec![5],
        };
        let classes = fixture.classifier.classes_of(user(viewer), inquiry);
        fixture.runtime.block_on(classes).unwrap().join(" ")
    };
    assert_eq!([5, 0, 6].map(seen_by), ["b a", "b a", "b"]);
}

#[test]
fn run_leads_to_the_child_of_the_rule_that_lets_the_caller_in() {
    let facts = Facts {
        gids: vec![5, 7],
        run_class: Some("a".into()),
        ..Facts::default()
    };
    let config = config(
        &["class = 'a', gid = 7, process = 'other'"],
        "class.a.each.by = 'group'",
    );
    let decision = AppliedRules::to(&config, &facts).decide(&config, None);
    assert_eq!(
        decision.member(&config, &facts),
        Some(crate::config::Member::Group(7))
    );
}
