//! The shape of the source, as `docs/architecture.md` describes it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};

type ModulePath = Vec<String>;
type Graph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

/// What one file says, without its tests.
#[derive(Default)]
struct Source {
    module: ModulePath,
    /// The paths that it mentions, from the crate's root, as far as they are this crate's.
    mentions: Vec<ModulePath>,
    /// The path behind each name that it imports.
    imports: BTreeMap<String, ModulePath>,
    implemented: BTreeSet<String>,
    children: BTreeSet<String>,
}

fn is_for_tests(attributes: &[syn::Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.into_iter().any(|list| list.path.is_ident("cfg") && list.tokens.to_string().contains("test"))
}

impl Source {
    fn parse(module: ModulePath, text: &str) -> Self {
        let file = syn::parse_file(text).unwrap();
        let children = file.items.iter().filter_map(|item| match item {
            syn::Item::Mod(child) if child.content.is_none() && !is_for_tests(&child.attrs) => {
                Some(child.ident.to_string())
            }
            _ => None,
        });
        let mut source = Self { module, children: children.collect(), ..Self::default() };
        source.visit_file(&file);
        source
    }

    fn mention(&mut self, path: &[String]) -> Option<ModulePath> {
        let climbs = path.iter().take_while(|segment| *segment == "super").count();
        let whole = match path.first()?.as_str() {
            "crate" => path[1..].to_vec(),
            "self" => [&self.module, &path[1..]].concat(),
            "super" => [&self.module[..self.module.len() - climbs], &path[climbs..]].concat(),
            first if self.children.contains(first) => [&self.module, path].concat(),
            first => [self.imports.get(first)?, &path[1..]].concat(),
        };
        self.mentions.push(whole.clone());
        Some(whole)
    }

    fn import(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let with =
            |last: &syn::Ident| prefix.iter().cloned().chain((last != "self").then(|| last.to_string())).collect();
        let (path, name): (ModulePath, _) = match tree {
            syn::UseTree::Path(path) => return self.import(&[prefix, &[path.ident.to_string()]].concat(), &path.tree),
            syn::UseTree::Group(group) => return group.items.iter().for_each(|tree| self.import(prefix, tree)),
            syn::UseTree::Glob(_) => (prefix.to_vec(), None),
            syn::UseTree::Name(name) => (with(&name.ident), None),
            syn::UseTree::Rename(rename) => (with(&rename.ident), Some(rename.rename.to_string())),
        };
        if let Some((whole, name)) = self.mention(&path).zip(name.or(path.last().cloned())) {
            self.imports.insert(name, whole);
        }
    }
}

impl Visit<'_> for Source {
    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        if !is_for_tests(&module.attrs) {
            visit::visit_item_mod(self, module);
        }
    }

    fn visit_item_use(&mut self, import: &syn::ItemUse) {
        self.import(&[], &import.tree);
    }

    fn visit_item_impl(&mut self, block: &syn::ItemImpl) {
        if let syn::Type::Path(of) = &*block.self_ty {
            self.implemented.extend(of.path.segments.last().map(|last| last.ident.to_string()));
        }
        visit::visit_item_impl(self, block);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.mention(&path.segments.iter().map(|segment| segment.ident.to_string()).collect::<Vec<_>>());
        }
        visit::visit_path(self, path);
    }
}

fn read_module(root: &Path, module: ModulePath) -> Vec<Source> {
    let stem = root.join(module.join("/"));
    let candidates = [stem.join("lib.rs"), stem.join("mod.rs"), stem.with_extension("rs")];
    let source = Source::parse(module, &candidates.iter().find_map(|file| fs::read_to_string(file).ok()).unwrap());
    let below = source.children.iter().map(|child| [&source.module[..], std::slice::from_ref(child)].concat());
    let mut all: Vec<Source> = below.flat_map(|child| read_module(root, child)).collect();
    all.push(source);
    all
}

fn crates() -> [Vec<Source>; 3] {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    ["ipc", "master", "worker"].map(|name| read_module(&top.join(name).join("src"), Vec::new()))
}

/// Where the paths of two modules part, the one's folder or file depends on the other's. A folder's `mod.rs` is one
/// more of its files.
fn dependencies(sources: &[Source]) -> Graph {
    let modules: BTreeMap<&[String], &Source> = sources.iter().map(|source| (&source.module[..], source)).collect();
    let mut graph = Graph::new();
    for source in sources {
        for mention in &source.mentions {
            let mut path = mention.clone();
            let target = loop {
                let module = (0..=path.len()).rev().find_map(|length| modules.get(&path[..length])).unwrap();
                // A re-export stands for what it names.
                match path.get(module.module.len()).and_then(|name| module.imports.get(name)) {
                    Some(origin) if *origin != path => path = origin.clone(),
                    _ => break &module.module,
                }
            };
            let shared = source.module.iter().zip(target).take_while(|(ours, theirs)| ours == theirs).count();
            let node = |module: &[String]| -> ModulePath {
                module.iter().cloned().chain(["mod.rs".to_owned()]).take(shared + 1).collect()
            };
            if source.module != *target {
                graph.entry(node(&source.module)).or_default().insert(node(target));
            }
        }
    }
    graph
}

/// What is left once everything that no circle goes through has been peeled off.
fn circles(mut graph: Graph) -> Vec<String> {
    loop {
        let before = graph.clone();
        graph.values_mut().for_each(|targets| targets.retain(|target| before.contains_key(target)));
        graph.retain(|node, targets| !targets.is_empty() && before.values().any(|targets| targets.contains(node)));
        if graph == before {
            let edges = graph.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (from, to)));
            return edges.map(|(from, to)| format!("{} -> {}", from.join("/"), to.join("/"))).collect();
        }
    }
}

#[test]
fn imports_never_run_in_a_circle() {
    let found: Vec<String> = crates().iter().flat_map(|sources| circles(dependencies(sources))).collect();
    assert!(found.is_empty(), "{found:#?}");
}

/// The row of each top-level module in the manual's table for that crate, counted from the top.
fn documented_rows(crate_name: &str) -> BTreeMap<String, usize> {
    let manual = fs::read_to_string(taberna_tests::tools::repository().join("docs/architecture.md")).unwrap();
    let table = manual.split_once(&format!("| `{crate_name}/src/` |")).unwrap().1.split("\n\n").next().unwrap();
    let mut rows = BTreeMap::new();
    for (row, line) in table.lines().skip(2).enumerate() {
        for name in line.split('|').nth(1).unwrap().split(',') {
            rows.insert(name.trim_matches([' ', '`', '/']).trim_end_matches(".rs").to_owned(), row);
        }
    }
    rows
}

#[test]
fn imports_go_down_the_tables_of_layers() {
    let [_, master, worker] = crates();
    for (crate_name, sources) in [("master", master), ("worker", worker)] {
        let rows = documented_rows(crate_name);
        let crate_root = sources.iter().find(|source| source.module.is_empty()).unwrap();
        assert_eq!(rows.keys().cloned().collect::<BTreeSet<_>>(), crate_root.children);
        for (importer, imported_modules) in dependencies(&sources) {
            let Some(importer_row) = rows.get(&importer.join("/")) else { continue };
            for imported in imported_modules {
                let is_above = rows.get(&imported.join("/")).is_some_and(|row| row < importer_row);
                assert!(!is_above, "in {crate_name}, {importer:?} imports {imported:?}");
            }
        }
    }
}

#[test]
fn a_circle_between_folders_is_found_though_no_file_is_in_one() {
    let files = [
        ("a", "mod low; mod high; pub use self::low::Low;"),
        ("a/low", "pub struct Low;"),
        ("a/high", "fn f() { crate::b::g() }"),
        ("b", "use super::a::{Low};"),
        ("", "mod a; mod b;"),
    ];
    let sources = files.map(|(path, text)| Source::parse(path.split_terminator('/').map(Into::into).collect(), text));
    assert_eq!(circles(dependencies(&sources)), ["a -> b", "b -> a"]);
}

#[test]
fn no_type_is_implemented_in_more_than_three_files() {
    for sources in crates() {
        let mut files: BTreeMap<ModulePath, usize> = BTreeMap::new();
        for source in &sources {
            for name in &source.implemented {
                let own = || [&source.module[..], std::slice::from_ref(name)].concat();
                *files.entry(source.imports.get(name).cloned().unwrap_or_else(own)).or_default() += 1;
            }
        }
        assert!(!files.is_empty());
        files.retain(|_, count| *count > 3);
        assert!(files.is_empty(), "{files:?}");
    }
}
