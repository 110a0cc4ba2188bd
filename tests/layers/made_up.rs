//! The rules, tried on small crates that keep or break them.

use crate::rules::Crate;

fn crate_of(files: &[(&str, &str)]) -> Crate {
    Crate::read(|wanted| {
        let (_, text) = files.iter().find(|(file, _)| *file == wanted)?;
        Some(text.to_string())
    })
}

/// The circles in a folder where `a.rs` imports `B` from `b.rs`, and `b.rs` has `code`.
fn circles_if_b_has(code: &str) -> Vec<String> {
    let folder = "mod a; mod b; pub use a::A as Renamed; pub use a::*; pub use b::B;";
    crate_of(&[
        ("lib.rs", "mod folder;"),
        ("folder/mod.rs", folder),
        ("folder/a.rs", "use super::B; pub struct A(B);"),
        ("folder/b.rs", &format!("pub struct B; {code}")),
    ])
    .circles()
}

#[test]
fn a_circle_is_found_however_the_import_is_written() {
    for code in [
        "use super::a::A;",
        "use crate::folder::{self, a::{A as _}};",
        "use super::A;",
        "use super::Renamed;",
        "use super::*; fn f(_: A) {}",
        "use super::a::{self as other}; fn f(_: other::A) {}",
        "pub use super::a::A;",
        "fn f() { use super::a::A; }",
        "fn f() { self::super::A::new(); }",
        "fn f(_: Vec<crate::folder::A>) {}",
        "fn f() { assert!(matches!(x, Some(super::A { .. }))); }",
        "#[command(default = super::A::DEFAULT)] struct Arguments;",
        "mod inner { use super::super::A; }",
    ] {
        let expected = "a circle in src/folder:\n    a -> b (B)\n    b -> a (A)";
        assert_eq!(circles_if_b_has(code), [expected], "{code}");
    }
}

#[test]
fn what_only_looks_like_an_import_makes_no_circle() {
    for code in [
        "#[cfg(test)] use super::A;",
        "#[cfg(test)] mod checks { use super::super::A; }",
        "mod tests;",
        "impl B { #[cfg(test)] fn f(_: super::A) {} }",
        "/** See [`super::A`]. */ const TEXT: &str = \"super::A\";",
        "use super::*; fn f(a: u8) -> u8 { a }",
        "use super::*; struct A; fn f(_: A) {}",
        "use super::*; use other_crate::A; fn f(_: A) {}",
        "use super::*; fn f() { dbg!(x.A); }",
        "use ::a::A;",
    ] {
        assert_eq!(circles_if_b_has(code), [""; 0], "{code}");
    }
}

#[test]
fn what_mod_rs_defines_is_a_part_of_its_folder() {
    let circles = |whole: &str| {
        let folder = format!("mod part; pub use part::Part; {whole}");
        crate_of(&[
            ("lib.rs", "mod folder;"),
            ("folder/mod.rs", &folder),
            ("folder/part.rs", "pub struct Part(super::Whole);"),
        ])
        .circles()
    };
    assert_eq!(circles("struct Whole;"), [""; 0]);
    assert_eq!(
        circles("struct Whole(Box<Part>);"),
        ["a circle in src/folder:\n    mod.rs -> part (Part)\n    part -> mod.rs (Whole)"]
    );
}

#[test]
fn methods_of_one_type_that_call_each_other_across_files_make_a_circle() {
    let circles = |body: &str| {
        let second = format!("use crate::Big; impl Big {{ fn g(&self) {{ {body} }} }}");
        crate_of(&[
            ("lib.rs", "mod a; mod b; struct Big;"),
            ("a.rs", "impl super::Big { fn f(&self) { self.g() } }"),
            ("b.rs", &second),
        ])
        .circles()
    };
    for body in ["self.f()", "Self::f(self)"] {
        let expected = "a circle in src/:\n    a -> b (self.g)\n    b -> a (self.f)";
        assert_eq!(circles(body), [expected], "{body}");
    }
    assert_eq!(circles("self.g(); self.field.f()"), [""; 0]);
}

#[test]
#[should_panic = "there is no layer `renamed`"]
fn a_rule_on_a_layer_that_is_gone_does_not_pass() {
    crate_of(&[("lib.rs", "")]).imports_between(&["renamed"], &[]);
}

#[test]
fn a_long_circle_is_found_through_different_files_of_a_sub_folder() {
    let circles = crate_of(&[
        ("lib.rs", "mod top;"),
        ("top.rs", "mod a; mod b; mod sub;"),
        ("top/a.rs", "use super::b::{B, f}; pub struct A;"),
        ("top/b.rs", "pub struct B(super::sub::X); pub fn f() {}"),
        ("top/sub/mod.rs", "mod x; mod y; pub use x::X;"),
        ("top/sub/x.rs", "pub struct X;"),
        ("top/sub/y.rs", "use crate::top::a::A;"),
    ])
    .circles();
    let expected = "a circle in src/top:\n    a -> b (B, f)\n    b -> sub (X)\n    sub -> a (A)";
    assert_eq!(circles, [expected]);
}

#[test]
fn an_import_from_a_higher_layer_is_found_even_through_the_root() {
    let made_up = crate_of(&[
        ("lib.rs", "mod high; #[cfg(test)] mod low; pub use high::H;"),
        ("high.rs", "pub struct H;"),
        ("low.rs", "use crate::{H};"),
    ]);
    assert_eq!(made_up.layers(), ["high", "low"]);
    assert_eq!(made_up.upward_imports(&["low", "high"]), [""; 0]);
    assert_eq!(
        made_up.upward_imports(&["high", "low"]),
        ["src/low.rs imports high::H"]
    );
}

#[test]
fn a_name_that_a_layer_passes_on_counts_for_that_layer_and_for_its_home() {
    let made_up = crate_of(&[
        ("lib.rs", "mod high; mod middle; mod low;"),
        ("high.rs", "use crate::middle::L;"),
        ("middle.rs", "pub use crate::low::L;"),
        ("low.rs", "pub struct L;"),
    ]);
    assert_eq!(
        made_up.imports_between(&["high"], &["middle", "low"]),
        [
            "src/high.rs imports low::L",
            "src/high.rs imports middle::L"
        ]
    );
}

#[test]
fn a_term_is_found_in_any_spelling_but_not_inside_a_word() {
    let mentions = |code| {
        crate_of(&[("lib.rs", "mod layer;"), ("layer.rs", code)]).mentions("layer", &["big cat"])
    };
    assert_eq!(mentions("use zoo::BigCat;"), ["src/layer.rs has `BigCat`"]);
    for code in [
        "const A_BIG_CAT: u8 = 0;",
        "fn f() { say!(\"a big cat\"); }",
        "//! Feeds the big cat.",
    ] {
        assert_eq!(mentions(code).len(), 1, "{code}");
    }
    assert_eq!(mentions("struct BigCatalog;"), [""; 0]);
}
