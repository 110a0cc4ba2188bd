use super::*;

const GONE: &str = "[class.a]
allow = ['no-such-user', '@no-such-group']
[class.b]
allow = ['no-such-user', 'root']
[[rule]]
class = 'b'
user = 'no-such-*'
[[rule]]
class = 'b'
user = ['no-such-user', 'root']";

#[test]
fn a_missing_account_matches_nobody_and_opens_no_list() {
    let Loaded {
        config,
        missing_accounts,
    } = Loaded::from_contents(GONE.as_bytes()).unwrap();
    assert_eq!(missing_accounts.len(), 5);
    let allowed =
        |class| [0, 1000].map(|id| config.allows(config.class_named(class).unwrap(), id, &[id]));
    assert_eq!(
        [allowed("a"), allowed("b")],
        [[false, false], [true, false]]
    );
    assert_eq!(config.rules[0].conditions, [Condition::User(Vec::new())]);
    assert_eq!(config.rules[1].to_string(), "user is root");
    assert_eq!(config.warnings(), [""; 0]);
    assert!(
        refusal(GONE).starts_with("line 2: allow = \"no-such-user\": this machine has no user")
    );
}

#[test]
fn a_name_that_no_account_could_have_is_refused_at_a_mount_too() {
    for value in ["'[a'", "'9-1'", "[]", "''"] {
        let text = format!("rule = [{{ class = 'default', user = {value} }}]");
        assert!(Loaded::from_contents(text.as_bytes()).is_err(), "{value}");
    }
}

#[test]
fn a_range_has_both_its_ends_wherever_a_number_may_stand() {
    let text = "class.a.allow = ['10-20', '@30 - 40']
        rule = [{ class = 'a', uid = '10-20', gid = ['5-5', 7] }, { class = 'a', uid = '12-13', gid = 5 }]";
    let config = Config::parse(text).unwrap();
    let allows = |uid, gid| config.allows(config.class_named("a").unwrap(), uid, &[gid]);
    assert_eq!(
        [9, 10, 20, 21].map(|uid| allows(uid, 0)),
        [false, true, true, false]
    );
    assert_eq!(
        [29, 30, 40, 41].map(|gid| allows(0, gid)),
        [false, true, true, false]
    );
    assert_eq!(
        config.rules[0].to_string(),
        "user is 10-20, and group is 5-5 or 7"
    );
    assert!(config.warnings()[0].contains("never decides"));
    for (value, advice) in [
        ("'20-10'", "write `10-20`"),
        ("'10-'", "a range in quotes"),
        ("10-20", "in quotes"),
    ] {
        let refusal = refusal(format!("[[rule]]\nclass = 'default'\nuid = {value}"));
        assert!(
            refusal.starts_with("line 3") && refusal.contains(advice),
            "{refusal}"
        );
    }
}
