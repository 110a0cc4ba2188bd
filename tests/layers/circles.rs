//! Finds import circles, folder by folder.
//!
//! The parts of a folder are its files, its sub-folders, and the items that its `mod.rs` defines.
//! A name that `mod.rs` only re-exports counts for the file that defines it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::imports::Import;

/// For each part of a folder, the parts that it imports from, and the names that it takes.
type Graph<'a> = BTreeMap<&'a str, BTreeMap<&'a str, BTreeSet<&'a str>>>;

/// Describes the shortest circle through each part that lies on one.
pub fn find(imports: &BTreeSet<Import>) -> Vec<String> {
    let mut descriptions = Vec::new();
    for (folder, graph) in graphs(imports) {
        let circles = graph
            .keys()
            .filter_map(|part| shortest_circle(&graph, part));
        for circle in circles.collect::<BTreeSet<_>>() {
            descriptions.push(describe(folder, &graph, &circle));
        }
    }
    descriptions
}

/// Each import is an edge in the innermost folder that holds both its ends.
fn graphs(imports: &BTreeSet<Import>) -> BTreeMap<&[String], Graph<'_>> {
    let mut graphs = BTreeMap::<_, Graph>::new();
    for Import { from, to, name } in imports {
        let depth = from.iter().zip(to).take_while(|(a, b)| a == b).count();
        let [importer, source] =
            [from, to].map(|it| it.get(depth).map_or("mod.rs", String::as_str));
        let graph = graphs.entry(&from[..depth]).or_default();
        let names = graph
            .entry(importer)
            .or_default()
            .entry(source)
            .or_default();
        names.insert(name);
    }
    graphs
}

/// The circle begins at its first part by name, so that it reads the same from every `start`.
fn shortest_circle<'a>(graph: &Graph<'a>, start: &'a str) -> Option<Vec<&'a str>> {
    let mut reached = BTreeSet::new();
    let mut ways = VecDeque::from([vec![start]]);
    while let Some(mut way) = ways.pop_front() {
        for &next in graph.get(way.last()?).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                let first = (0..way.len()).min_by_key(|&index| way[index])?;
                way.rotate_left(first);
                return Some(way);
            }
            if reached.insert(next) {
                ways.push_back([&way[..], &[next]].concat());
            }
        }
    }
    None
}

fn describe(folder: &[String], graph: &Graph, circle: &[&str]) -> String {
    let mut text = format!("a circle in src/{}:", folder.join("/"));
    for (importer, source) in circle.iter().zip(circle.iter().cycle().skip(1)) {
        let names = Vec::from_iter(graph[importer][source].iter().copied()).join(", ");
        text += &format!("\n    {importer} -> {source} ({names})");
    }
    text
}
