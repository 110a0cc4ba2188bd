//! Holds the source to the shape that the architecture page gives it.
//!
//! [`source`] parses the modules, [`imports`] works out which needs which, and [`rules`] judges
//! that. [`made_up`] shows on small crates that each rule can fail.

mod circles;
mod imports;
mod made_up;
mod rules;
mod source;

use std::fs::read_to_string;
use std::sync::LazyLock;

use rules::Crate;

// Cargo runs tests in the root of the package.
static QOSFS: LazyLock<Crate> =
    LazyLock::new(|| Crate::read(|file| read_to_string(format!("src/{file}")).ok()));
static PAGE: LazyLock<String> = LazyLock::new(|| read_to_string("docs/architecture.md").unwrap());

/// The first column of the table of layers, from the top down.
fn listed_layers() -> Vec<&'static str> {
    let section = PAGE.split("\n## ").find(|it| it.starts_with("Layers"));
    let rows = section.unwrap().lines();
    rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next())
        .collect()
}

#[track_caller]
fn assert_none(breaches: Vec<String>) {
    assert!(breaches.is_empty(), "\n{}\n", breaches.join("\n"));
}

#[test]
fn the_page_lists_every_layer() {
    let mut listed = listed_layers();
    listed.sort();
    assert_eq!(listed, QOSFS.layers());
}

#[test]
fn imports_point_down_only() {
    assert_none(QOSFS.upward_imports(&listed_layers()));
}

#[test]
fn no_folder_has_an_import_circle() {
    assert_none(QOSFS.circles());
}

#[test]
fn the_product_does_not_import_the_test_machinery() {
    let mut product = QOSFS.layers();
    product.retain(|layer| *layer != "testing");
    assert_none(QOSFS.imports_between(&product, &["testing"]));
}

#[test]
fn the_mount_knows_a_volume_only_as_a_backend() {
    assert_none(QOSFS.imports_between(&["fuse"], &["fs", "store"]));
}

#[test]
fn the_store_names_no_policy() {
    // `fair` and `fifo` are left out, as they are everyday words too.
    let policies = ["policy kind", "wrr", "htb", "obis", "reward"];
    assert_none(QOSFS.mentions("store", &policies));
}

#[test]
fn the_governor_knows_nothing_of_volumes() {
    assert_none(QOSFS.imports_between(&["governor"], &["fs", "store"]));
}
