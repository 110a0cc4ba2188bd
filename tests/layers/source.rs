//! Reads a crate's modules: the names that each one binds, and the paths that its code mentions.
//!
//! Test code is left out, which is every module called `tests` and every item under
//! `#[cfg(test)]`. The modules at the top of the crate are all read, since each is a layer.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Ident, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ImplItem, Item, ItemMod, Type, UseTree, Visibility};

/// The segments of a path. A module is known by its path from the root, without `crate`.
pub type Path = Vec<String>;

pub type Modules = BTreeMap<Path, Module>;

#[derive(Default)]
pub struct Module {
    pub file: String,
    /// The names of the items that the module defines, apart from its child modules.
    pub items: BTreeSet<String>,
    /// Every `use`. One inside a function counts for the whole module.
    pub uses: Vec<Use>,
    /// The paths in its code, as they are written.
    pub paths: BTreeSet<Path>,
    /// The functions in its `impl` blocks.
    pub methods: Vec<Method>,
    /// What those call as `self.name()` or `Self::name`.
    pub calls: Vec<Method>,
    /// Its identifiers, string literals and documentation.
    pub text: BTreeSet<String>,
}

pub struct Method {
    /// The type, as the `impl` names it.
    pub of: Path,
    pub name: String,
}

/// One leaf of a `use` tree.
pub struct Use {
    pub path: Path,
    /// The name that it binds, or `None` for a glob.
    pub name: Option<String>,
    pub is_reexport: bool,
}

/// Reads the crate that starts at `lib.rs`. `files` gives the text of a file below `src`.
pub fn read(files: &dyn Fn(&str) -> Option<String>) -> Modules {
    let mut modules = Modules::new();
    Reader {
        files,
        modules: &mut modules,
        path: Path::new(),
        self_type: None,
    }
    .read_file(&["lib.rs".to_owned()]);
    modules
}

pub fn join(path: &[String], segment: &str) -> Path {
    [path, &[segment.to_owned()]].concat()
}

struct Reader<'a> {
    files: &'a dyn Fn(&str) -> Option<String>,
    modules: &'a mut Modules,
    /// The module that is being read.
    path: Path,
    /// What `Self` is, inside an `impl`.
    self_type: Option<Path>,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.path.clone()).or_default()
    }

    fn method(&self, name: &Ident) -> Option<Method> {
        let (of, name) = (self.self_type.clone()?, name.to_string());
        Some(Method { of, name })
    }

    fn read_file(&mut self, candidates: &[String]) {
        let (file, text) = candidates
            .iter()
            .find_map(|file| Some((file, (self.files)(file)?)))
            .unwrap_or_else(|| panic!("none of {candidates:?} exists"));
        self.module().file = file.clone();
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
        self.visit_file(&syntax);
    }

    fn read_child(&mut self, child: &ItemMod) {
        let is_layer = self.path.is_empty();
        if child.ident == "tests" || (is_for_tests(&child.attrs) && !is_layer) {
            return;
        }
        let file = self.module().file.clone();
        self.path.push(child.ident.to_string());
        if let Some((_, items)) = &child.content {
            self.module().file = file;
            items.iter().for_each(|item| self.visit_item(item));
        } else {
            let stem = self.path.join("/");
            self.read_file(&[format!("{stem}.rs"), format!("{stem}/mod.rs")]);
        }
        self.path.pop();
    }

    fn read_use(&mut self, tree: &UseTree, prefix: &[String], is_reexport: bool) {
        let extended = |ident: &Ident| match ident.to_string().as_str() {
            "self" if !prefix.is_empty() => prefix.to_vec(),
            segment => join(prefix, segment),
        };
        let (path, name) = match tree {
            UseTree::Path(step) => {
                return self.read_use(&step.tree, &extended(&step.ident), is_reexport);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.read_use(tree, prefix, is_reexport);
                }
                return;
            }
            UseTree::Name(leaf) => (extended(&leaf.ident), extended(&leaf.ident).pop()),
            UseTree::Rename(leaf) => (extended(&leaf.ident), Some(leaf.rename.to_string())),
            UseTree::Glob(_) => (prefix.to_vec(), None),
        };
        self.module().text.extend(path.clone());
        self.module().uses.push(Use {
            path,
            name,
            is_reexport,
        });
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Mod(child) => return self.read_child(child),
            Item::Use(it) => {
                if !is_for_tests(&it.attrs) && it.leading_colon.is_none() {
                    self.read_use(&it.tree, &[], !matches!(it.vis, Visibility::Inherited));
                }
                return;
            }
            Item::Const(it) => (&it.attrs, Some(&it.ident)),
            Item::Enum(it) => (&it.attrs, Some(&it.ident)),
            Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            Item::Impl(it) => (&it.attrs, None),
            Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
            Item::Static(it) => (&it.attrs, Some(&it.ident)),
            Item::Struct(it) => (&it.attrs, Some(&it.ident)),
            Item::Trait(it) => (&it.attrs, Some(&it.ident)),
            Item::Type(it) => (&it.attrs, Some(&it.ident)),
            Item::Union(it) => (&it.attrs, Some(&it.ident)),
            _ => return visit::visit_item(self, item),
        };
        if !is_for_tests(attributes) {
            self.module().items.extend(name.map(Ident::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_impl(&mut self, block: &syn::ItemImpl) {
        let self_type = match &*block.self_ty {
            Type::Path(it) => Some(segments(&it.path)),
            _ => None,
        };
        let outer = std::mem::replace(&mut self.self_type, self_type);
        visit::visit_item_impl(self, block);
        self.self_type = outer;
    }

    fn visit_impl_item_fn(&mut self, function: &syn::ImplItemFn) {
        let method = self.method(&function.sig.ident);
        self.module().methods.extend(method);
        visit::visit_impl_item_fn(self, function);
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        if matches!(&*call.receiver, Expr::Path(it) if it.path.is_ident("self")) {
            let method = self.method(&call.method);
            self.module().calls.extend(method);
        }
        visit::visit_expr_method_call(self, call);
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        match item {
            ImplItem::Fn(it) if is_for_tests(&it.attrs) => {}
            ImplItem::Const(it) if is_for_tests(&it.attrs) => {}
            _ => visit::visit_impl_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() == 2 && path.segments[0].ident == "Self" {
            let method = self.method(&path.segments[1].ident);
            self.module().calls.extend(method);
        } else if path.leading_colon.is_none() {
            self.module().paths.insert(segments(path));
        }
        visit::visit_path(self, path);
    }

    /// The path in `pub(in crate::store)` imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_ident(&mut self, ident: &Ident) {
        self.module().text.insert(ident.to_string());
    }

    fn visit_lit_str(&mut self, literal: &syn::LitStr) {
        self.module().text.insert(literal.value());
    }

    /// The arguments of macros and attributes have no known grammar, so identifiers that are
    /// joined by `::` are taken for a path.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let mut paths: Vec<Path> = Vec::new();
        let mut punctuation = String::new();
        for token in tokens.clone() {
            match token {
                TokenTree::Punct(mark) => {
                    punctuation.push(mark.as_char());
                    continue;
                }
                TokenTree::Ident(ident) => {
                    self.visit_ident(&ident);
                    match (punctuation.as_str(), paths.last_mut()) {
                        ("::", Some(path)) => path.push(ident.to_string()),
                        // A field or a method.
                        (".", _) => {}
                        _ => paths.push(vec![ident.to_string()]),
                    }
                }
                TokenTree::Literal(literal) => {
                    self.module().text.insert(literal.to_string());
                }
                TokenTree::Group(group) => self.visit_token_stream(&group.stream()),
            }
            punctuation.clear();
        }
        self.module().paths.extend(paths);
    }
}

fn segments(path: &syn::Path) -> Path {
    let segments = path.segments.iter();
    segments.map(|it| it.ident.to_string()).collect()
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        attribute.path().is_ident("cfg")
            && attribute.parse_args::<Ident>().is_ok_and(|it| it == "test")
    })
}
