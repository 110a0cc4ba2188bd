//! Holds the modules to the order in which the architecture page lists them.

use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The first column of the table of layers, from the top down.
fn layers() -> Vec<String> {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let table = page
        .split("\n## ")
        .find(|section| section.starts_with("Layers"))
        .unwrap();
    let rows = table
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    rows.map(str::to_owned).collect()
}

fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                sources(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

#[test]
fn the_page_lists_every_module() {
    let entries = std::fs::read_dir(root().join("src"))
        .unwrap()
        .map(Result::unwrap);
    let directories = entries.filter(|entry| entry.path().is_dir());
    let mut modules: Vec<_> = directories
        .map(|entry| entry.file_name().into_string().unwrap())
        .collect();
    let mut listed = layers();
    modules.sort();
    listed.sort();
    assert_eq!(listed, modules);
}

#[test]
fn imports_point_down_only() {
    let layers = layers();
    let mut upward = Vec::new();
    for (height, layer) in layers.iter().enumerate() {
        for path in sources(&root().join("src").join(layer)) {
            let code = String::from_utf8_lossy(&std::fs::read(&path).unwrap()).into_owned();
            let imported = layers[..height]
                .iter()
                .filter(|above| *above != "testing" && code.contains(&format!("crate::{above}")));
            upward.extend(imported.map(|above| format!("{} imports {above}", path.display())));
        }
    }
    assert!(upward.is_empty(), "{upward:#?}");
}
