//! Runs the examples of the manual's page on semantics.

use crate::harness::{Run, Volume, command};

const PAGE: &str = include_str!("../../docs/semantics.md");

fn run_examples(with_attribute_tools: bool) {
    let blocks = PAGE.split("```console\n").skip(1);
    let mut examples: Vec<_> = blocks
        .map(|block| block.split_once("```").unwrap().0)
        .collect();
    examples.retain(|example| example.contains("$ getf") == with_attribute_tools);
    assert!(!examples.is_empty());
    for example in examples {
        let (mut script, mut expected) = (String::from("exec 2>&1\n"), String::new());
        for line in example.split_inclusive('\n') {
            match line.strip_prefix("$ ") {
                Some(command) => script += command,
                None => expected += line,
            }
        }
        let volume = Volume::new();
        let mount = volume.mount();
        let mut shell = command("sh");
        shell
            .arg("-c")
            .arg(format!("{script}true"))
            .current_dir(mount.dir());
        assert_eq!(shell.succeeds(), expected, "in:\n{example}");
        mount.unmount();
        volume.check();
    }
}

#[test]
fn the_examples_print_what_the_page_says() {
    run_examples(false);
}

#[test]
#[ignore = "needs the packages attr and acl, and runs with the tests that need root"]
fn as_root_the_examples_of_attributes_print_what_the_page_says() {
    run_examples(true);
}
