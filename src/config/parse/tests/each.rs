use super::*;

#[test]
fn a_child_with_a_section_has_its_own_keys_over_those_of_each() {
    let text = "class.'people/root'.limit = '9MB/s'
        class.people = { tier = 'slow', each = { by = 'User', weight = 7, limit = '1MB/s', limit_iops = 5 } }
        class.'other/root' = {}";
    let config = Config::parse(text).unwrap();
    let [_, _, root, _, other] = &config.classes[..] else {
        panic!("{:?}", config.classes)
    };
    assert_eq!(root.role, Role::Named(Some(Member::User(0))));
    assert_eq!(
        (root.parent, root.weight, root.tier),
        (config.class_named("people"), 7, Some(Tier::Slow))
    );
    assert_eq!(
        (root.limit.bytes, root.limit.operations),
        (Some(9_000_000), Some(5))
    );
    assert_eq!((&other.role, other.parent), (&Role::Ordinary, None));
}

#[test]
fn a_mistake_in_each_is_refused_with_its_line_and_a_remedy() {
    for (keys, expected) in [
        ("each = 'user'", r#"write `each = { by = "user" }`"#),
        ("each = { limit = '1MB/s' }", "has no `by`"),
        ("each.by = 'usr'", "did you mean `user`?"),
        ("by = 'user'", "belongs under `each"),
        (
            "each = { by = 'user', limt = '1MB/s' }",
            "did you mean `limit`?",
        ),
        ("each = { by = 'user', weight = 0 }", "from 1 to 10000"),
        (
            "each = { by = 'user', reserve = '1MB/s' }",
            "give it to the parent",
        ),
        ("each = { by = 'user', allow = 'root' }", "takes no `allow`"),
    ] {
        let refusal = refusal(format!("[class.a]\n{keys}"));
        assert!(
            refusal.starts_with("line 2") && refusal.contains(expected),
            "{refusal}"
        );
    }
    for (sections, expected) in [
        ("class.'a/root'.parent = 'default'", "takes no `parent`"),
        ("class.'a/no-such-user' = {}", "has no user `no-such-user`"),
        ("class.'a/ro*' = {}", "one user"),
        (
            "class.'a/root' = {}\nclass.'a/0' = {}",
            "has a section already, at line 2",
        ),
        ("class.'a/0'.reserve = '2MB/s'", "above the limit of 1MB/s"),
    ] {
        let refusal = refusal(format!(
            "class.a.each = {{ by = 'user', limit = '1MB/s' }}\n{sections}"
        ));
        assert!(refusal.contains(expected), "{refusal}");
    }
    let parents = |count| {
        (0..count)
            .map(|n| format!("class.c{n}.each.by = 'user'\n"))
            .collect::<String>()
    };
    assert!(Config::parse(parents(8)).is_ok() && refusal(parents(9)).contains("at most 8"));
}

#[test]
fn a_child_takes_the_keys_for_space_from_each_unless_it_has_its_own() {
    let text = "class.a.each = { by = 'user', limit_space = '2GiB', limit_files = 10 }
                class.'a/0' = { limit_files = 'none', reserve_space = '1GB' }";
    let config = Config::parse(text).unwrap();
    let child = config.class(config.class_named("a/0").unwrap()).space;
    assert_eq!(
        (child.limit_bytes, child.limit_files, child.reserve_bytes),
        (Some(2 << 30), None, Some(1_000_000_000))
    );
    let refusal = refusal(text.replace("1GB", "3GiB"));
    assert!(
        refusal.contains("`reserve_space` is above `limit_space`"),
        "{refusal}"
    );
}
