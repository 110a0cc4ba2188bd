use super::*;

/// Writes the files, and loads the first. Messages are given without the directory.
fn load(files: &[(&str, &str)]) -> Result<Config, String> {
    // Brackets in the name of the directory are no glob.
    let scratch = tempfile::TempDir::with_prefix("[x]").unwrap();
    for (name, text) in files {
        let path = scratch.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let directory = format!("{}/", scratch.path().display());
    Config::load(scratch.path().join(files[0].0))
        .map_err(|error| error.to_string().replace(&directory, ""))
}

#[test]
fn included_rules_come_first_in_the_order_of_their_names_and_any_file_may_have_the_class() {
    let rule = |uid| {
        format!("rule = [{{ class = 'main', uid = {uid} }}, {{ class = 'ten', uid = {uid} }}]")
    };
    let config = load(&[
        (
            "main",
            &format!(
                "include = ['d/*.toml', 'none/*', 'last']\nclass.main = {{}}\n{}",
                rule(5)
            ),
        ),
        ("d/20.toml", &format!("include = '../inner'\n{}", rule(3))),
        (
            "d/10.toml",
            &format!("class.ten = {{}}\ncache.size = '9MiB'\n{}", rule(1)),
        ),
        ("d/.hidden.toml", "not read"),
        ("d/10.toml~", "not read"),
        ("inner", &rule(2)),
        ("last", &format!("include = 'inner'\n{}", rule(4))),
    ])
    .unwrap();
    let order: Vec<_> = config
        .rules
        .iter()
        .step_by(2)
        .map(Rule::to_string)
        .collect();
    assert_eq!(order, [1, 2, 3, 4, 5].map(|uid| format!("user is {uid}")));
    assert_eq!(config.cache.size_bytes, 9 << 20);
    let place = config.rules[0].place.to_string();
    assert!(
        place.starts_with("line 3 of /") && place.ends_with("/d/10.toml"),
        "{place}"
    );
}

#[test]
fn an_error_names_the_included_file_and_its_line() {
    for (text, expected) in [
        (
            "\n[class.b]\nwieght = 1",
            "d/x: line 3: unknown key `wieght`",
        ),
        ("\nclass.b.limit = 50MB/s", "d/x: line 2: "),
        (
            "\nrule = [{ class = 'nope' }]",
            "d/x: line 2: class = \"nope\"",
        ),
        ("\nclass.b.allow = 'no-such-user'", "d/x: line 2: allow"),
        (
            "\nclass.a = {}",
            "main: line 3: class `a` has a section already, at line 2 of d/x",
        ),
        (
            "\n[cache]",
            "main: line 2: `cache` has a section already, at line 2 of d/x",
        ),
        (
            "\ninclude = 'gone'",
            "d/x: line 2: include = \"gone\": cannot read d/gone",
        ),
        (
            "\ninclude = '.'",
            "d/x: line 2: include = \".\": d/. is not a regular file",
        ),
        (
            "[class.b]\ninclude = 'y'",
            "d/x: line 2: unknown key `include`; it belongs at the top",
        ),
        (
            "include = '../main'",
            "d/x: line 1: include = \"../main\": the files form a loop, main -> d/x -> d/../main",
        ),
        (
            "include = '*'",
            "d/x: line 1: include = \"*\": the files form a loop, d/x -> d/x",
        ),
        (
            &"#".repeat(4 << 20),
            "d/x: a class file may have at most 4 MiB",
        ),
    ] {
        let refusal = load(&[
            ("main", "include = 'd/*'\n[cache]\n[class.a]"),
            ("d/x", text),
        ])
        .unwrap_err();
        assert!(refusal.starts_with(expected), "{refusal}");
    }
}

#[test]
fn includes_nest_eight_levels_deep_and_need_a_file() {
    let nested = |levels: usize| {
        let text = |level| {
            if level < levels {
                format!("include = '{}'", level + 1)
            } else {
                String::new()
            }
        };
        let files: Vec<_> = (0..=levels)
            .map(|level| (level.to_string(), text(level)))
            .collect();
        load(
            &files
                .iter()
                .map(|(name, text)| (&**name, &**text))
                .collect::<Vec<_>>(),
        )
    };
    assert!(nested(8).is_ok() && nested(9).unwrap_err().contains("8 levels deep"));
    assert!(refusal("include = 'x'").contains("only a file can include"));
}
