//! The rules that a crate is held to. Each gives one message for each breach.

use std::collections::BTreeSet;

use crate::circles;
use crate::imports::{self, Import};
use crate::source::{self, Modules};

pub struct Crate {
    modules: Modules,
    imports: BTreeSet<Import>,
}

impl Crate {
    /// `files` gives the text of a file below `src`.
    pub fn read(files: impl Fn(&str) -> Option<String>) -> Self {
        let modules = source::read(&files);
        let imports = imports::all(&modules);
        Self { modules, imports }
    }

    /// The modules at the top that have files of their own, in the order of their names.
    pub fn layers(&self) -> Vec<&str> {
        let modules = self.modules.iter();
        modules
            .filter(|(path, module)| path.len() == 1 && module.file != "lib.rs")
            .map(|(path, _)| path[0].as_str())
            .collect()
    }

    pub fn circles(&self) -> Vec<String> {
        circles::find(&self.imports)
    }

    /// `layers` are given from the top down.
    pub fn upward_imports(&self, layers: &[&str]) -> Vec<String> {
        (0..layers.len())
            .flat_map(|depth| self.imports_between(&[layers[depth]], &layers[..depth]))
            .collect()
    }

    /// What any of the layers `importers` takes from any of the layers `sources`.
    pub fn imports_between(&self, importers: &[&str], sources: &[&str]) -> Vec<String> {
        self.assert_has(&[importers, sources].concat());
        (self.imports.iter())
            .filter(|import| is_in(&import.from, importers) && is_in(&import.to, sources))
            .map(|Import { from, to, name }| {
                let file = &self.modules[from].file;
                format!("src/{file} imports {}::{name}", to.join("::"))
            })
            .collect()
    }

    /// Where `layer` has one of `terms`, such as `policy kind`, in a name, a string or its
    /// documentation, however the words are joined.
    pub fn mentions(&self, layer: &str, terms: &[&str]) -> Vec<String> {
        self.assert_has(&[layer]);
        let mut mentions = Vec::new();
        for (_, module) in self
            .modules
            .iter()
            .filter(|(path, _)| is_in(path, &[layer]))
        {
            for text in &module.text {
                let words = spaced_words(text);
                if terms
                    .iter()
                    .any(|term| words.contains(&format!(" {term} ")))
                {
                    mentions.push(format!("src/{} has `{}`", module.file, text.trim()));
                }
            }
        }
        mentions
    }

    /// A rule on a layer that has been renamed would hold for ever.
    fn assert_has(&self, layers: &[&str]) {
        for layer in layers {
            assert!(self.layers().contains(layer), "there is no layer `{layer}`");
        }
    }
}

fn is_in(module: &[String], layers: &[&str]) -> bool {
    (module.first()).is_some_and(|layer| layers.contains(&layer.as_str()))
}

/// Turns `PolicyKind` and `POLICY_KIND` alike into ` policy kind `.
fn spaced_words(text: &str) -> String {
    let mut words = String::from(" ");
    let mut previous = ' ';
    for letter in text.chars() {
        if !letter.is_alphabetic() || (letter.is_uppercase() && previous.is_lowercase()) {
            words.push(' ');
        }
        if letter.is_alphabetic() {
            words.extend(letter.to_lowercase());
        }
        previous = letter;
    }
    words + " "
}
