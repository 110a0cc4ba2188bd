//! Who may enter a class through `qosfs run`, and for how long.

use super::*;

#[test]
fn run_gives_only_what_the_rules_or_an_allow_list_could() {
    let rules = ["class = 'a', uid = 5", "class = 'b', process = 'restic'"];
    let fixture = Fixture::new(&rules, "class.listed.allow = 5\nclass.unruled = {}");
    let open_to = |uid| {
        ["default", "a", "b", "listed", "unruled"]
            .into_iter()
            .filter(|class| fixture.enter(user(uid), class).is_ok())
            .collect::<Vec<_>>()
    };
    assert_eq!(open_to(5), ["a", "listed"]);
    assert_eq!(open_to(6), ["default", "b"]);
    assert_eq!(open_to(OWNER), ["default", "a", "b", "unruled"]);
    assert!(
        fixture
            .enter(user(5), "lsted")
            .unwrap_err()
            .contains("did you mean `listed`?")
    );
}

#[test]
fn following_the_advice_of_a_refused_run_lets_the_user_in() {
    let (bound, freed) = ("class = 'a', uid = 5", "class = 'default', uid = 5");
    let nested = |parents, own| format!("class.a.allow = {parents}\nclass.b.parent = 'a'\n{own}");
    for (class, before, advice, after) in [
        (
            "default",
            (&[bound][..], String::new()),
            "above that one with `class = \"default\"` and `uid = 5`",
            (&[freed, bound][..], String::new()),
        ),
        (
            "b",
            (&[bound], String::new()),
            "give the class an `allow` list",
            (&[bound], "class.b.allow = 5".to_owned()),
        ),
        (
            "b",
            (&[], nested("6", "")),
            "`allow` list of class `a`, give `b` such a list too",
            (&[], nested("[5, 6]", "class.b.allow = 5")),
        ),
    ] {
        let refusal = Fixture::new(before.0, &before.1).enter(user(5), class);
        assert!(
            refusal.as_ref().unwrap_err().contains(advice),
            "{refusal:?}"
        );
        assert_eq!(
            Fixture::new(after.0, &after.1).enter(user(5), class),
            Ok(())
        );
    }
}

#[test]
fn a_run_holds_descendants_until_the_right_is_taken_away() {
    let allow = format!("class.a.allow = {}", geteuid());
    let fixture = Fixture::new(&[], &allow);
    let (mut shell, bystander) = (Shell::start(), Shell::start());
    fixture.enter(shell.caller(), "a").unwrap();
    shell.tell("sh -c 'echo; sh; :'");
    let grandchild = thread(shell.tell("echo $$").parse().unwrap());
    assert_ne!(grandchild, shell.caller());
    assert_eq!(
        [grandchild, bystander.caller()].map(|caller| fixture.class(caller)),
        ["a", "default"]
    );
    assert_eq!(
        fixture.class(Caller {
            uid: OWNER + 1,
            ..grandchild
        }),
        "default"
    );
    fixture.reload(config(&[], "class.a.allow = []"));
    assert_eq!(fixture.class(grandchild), "default");
}
