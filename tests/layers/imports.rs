//! Follows each path through `use`s, globs and re-exports to the module that defines what it names.
//!
//! A type whose methods are spread over several files can hide circles between them. So a call on
//! `self` counts as an import from the file that has the method. Other method calls are not
//! followed, since types are not inferred.

use std::collections::{BTreeMap, BTreeSet};

use crate::source::{Method, Modules, Path, join};

/// Module `from` needs `name` of module `to`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub from: Path,
    pub to: Path,
    pub name: String,
}

/// Every import between two modules of the crate.
pub fn all(modules: &Modules) -> BTreeSet<Import> {
    let mut resolver = Resolver {
        modules,
        under_way: Vec::new(),
    };
    let mut imports = calls_on_self(&mut resolver);
    for (from, module) in modules {
        let uses = module.uses.iter().map(|it| (&it.path, it.is_reexport));
        for (path, is_reexport) in uses.chain(module.paths.iter().map(|path| (path, false))) {
            for (to, name) in resolver.needs(from, path) {
                // A folder does not depend on the names of its files that it only passes on.
                let passes_on = is_reexport && to.starts_with(from);
                if to != *from && !passes_on {
                    let from = from.clone();
                    imports.insert(Import { from, to, name });
                }
            }
        }
    }
    imports
}

fn calls_on_self(resolver: &mut Resolver) -> BTreeSet<Import> {
    let modules = resolver.modules;
    // The same method may be written `Type::f` in one file and `super::Type::f` in another.
    let mut identify = |module, Method { of, name }: &Method| {
        let meaning = resolver.resolve(module, of).pop()?;
        Some((meaning, name.clone()))
    };
    let mut homes = BTreeMap::<_, Vec<_>>::new();
    for (path, module) in modules {
        for method in module.methods.iter().filter_map(|it| identify(path, it)) {
            homes.entry(method).or_default().push(path);
        }
    }
    let mut imports = BTreeSet::new();
    for (from, module) in modules {
        for method in module.calls.iter().filter_map(|it| identify(from, it)) {
            // Where several traits have a method of this name, only the compiler knows which it is.
            if let Some(&[to]) = homes.get(&method).map(Vec::as_slice)
                && to != from
            {
                let (from, to, name) = (from.clone(), to.clone(), format!("self.{}", method.1));
                imports.insert(Import { from, to, name });
            }
        }
    }
    imports
}

/// What a path stands for. A path into another crate, or a local variable, has no meaning here.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Meaning {
    Module(Path),
    Item { home: Path, name: String },
}

struct Resolver<'a> {
    modules: &'a Modules,
    /// The look-ups that have begun and not ended. Globs may lead back to one of them.
    under_way: Vec<(Path, String)>,
}

impl Resolver<'_> {
    /// The modules that `from` needs for `path`, each with the name that it takes from there.
    fn needs(&mut self, from: &Path, path: &[String]) -> Vec<(Path, String)> {
        let mut needs = Vec::new();
        for meaning in self.resolve(from, path) {
            if let Meaning::Item { home, name } = meaning {
                needs.push((home, name));
            }
        }
        // `store::Error` needs `store` even if `store` has it from elsewhere. The folders that hold
        // `from`, or that it holds, are only the way to the file that defines the name.
        for length in 1..path.len() {
            for meaning in self.resolve(from, &path[..length]) {
                if let Meaning::Module(passed) = meaning
                    && !from.starts_with(&passed)
                    && !passed.starts_with(from)
                    && !needs.iter().any(|(home, _)| home.starts_with(&passed))
                {
                    needs.push((passed, path[length].clone()));
                }
            }
        }
        needs
    }

    /// A path can have several meanings, as a module and a function may share a name.
    fn resolve(&mut self, from: &Path, path: &[String]) -> Vec<Meaning> {
        let mut meanings = vec![Meaning::Module(from.clone())];
        for segment in path {
            let is_module = |meaning: &Meaning| matches!(meaning, Meaning::Module(_));
            if !meanings.iter().any(is_module) {
                // The rest names a variant or an associated item.
                break;
            }
            for meaning in std::mem::take(&mut meanings) {
                if let Meaning::Module(module) = meaning {
                    meanings.extend(match segment.as_str() {
                        "crate" => vec![Meaning::Module(Path::new())],
                        "super" => vec![Meaning::Module(module[..module.len() - 1].to_vec())],
                        "self" => vec![Meaning::Module(module)],
                        name => self.look_up(&module, name, from),
                    });
                }
            }
        }
        meanings
    }

    /// What `name` means in `module`, as far as the module `asker` can see.
    fn look_up(&mut self, module: &Path, name: &str, asker: &Path) -> Vec<Meaning> {
        let look_up = (module.clone(), name.to_owned());
        if self.under_way.contains(&look_up) {
            return Vec::new();
        }
        self.under_way.push(look_up);

        let contents = &self.modules[module];
        let mut meanings = Vec::new();
        let child = join(module, name);
        if self.modules.contains_key(&child) {
            meanings.push(Meaning::Module(child));
        }
        if contents.items.contains(name) {
            let (home, name) = (module.clone(), name.to_owned());
            meanings.push(Meaning::Item { home, name });
        }
        let visible =
            (contents.uses.iter()).filter(|it| it.is_reexport || asker.starts_with(module));
        let mut is_bound = !meanings.is_empty();
        for it in visible
            .clone()
            .filter(|it| it.name.as_deref() == Some(name))
        {
            is_bound = true;
            meanings.extend(self.resolve(module, &it.path));
        }
        // A name of the module's own hides what a glob brings.
        for glob in visible.filter(|it| it.name.is_none() && !is_bound) {
            for meaning in self.resolve(module, &glob.path) {
                if let Meaning::Module(source) = meaning {
                    meanings.extend(self.look_up(&source, name, module));
                }
            }
        }

        self.under_way.pop();
        meanings
    }
}
