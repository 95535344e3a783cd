//! Checks, by reading the source, that no modules which stand side by side import each other in a
//! circle. Tests, fuzz targets and their support may import anything.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The modules that each module names.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// The code of a file, without its comments and the tests at its end.
fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    Vec::from_iter(lines.map(|line| line.split("//").next().unwrap())).join("\n")
}

/// Every path in `code`, with those of a `use a::{b, c}` taken apart.
fn paths(code: &str) -> Vec<Vec<String>> {
    let spaced =
        ["::", "{", "}"].iter().fold(code.to_owned(), |it, s| it.replace(s, &format!(" {s} ")));
    let is_separator = |c: char| !c.is_alphanumeric() && !"_:{}".contains(c);
    let (mut paths, mut groups) = (Vec::<Vec<String>>::new(), Vec::<Vec<String>>::new());
    let mut is_continued = false;
    for token in spaced.split(is_separator).filter(|token| !token.is_empty()) {
        let continued = paths.last().filter(|_| is_continued).cloned();
        match token {
            "::" => {}
            "{" => groups.push(continued.unwrap_or_default()),
            "}" => _ = groups.pop(),
            name => {
                let start = continued.or(groups.last().cloned()).unwrap_or_default();
                paths.push([start, vec![name.to_owned()]].concat());
            }
        }
        is_continued = token == "::";
    }
    paths
}

/// Adds the absolute form of each `crate::` and `super::` path in the file or folder of `module`.
fn gather(source: &Path, module: &[String], found: &mut Vec<(Vec<String>, Vec<String>)>) {
    if source.is_file() {
        for path in paths(&code(source)) {
            let (base, skipped) = match path.iter().take_while(|name| *name == "super").count() {
                0 if path[0] == "crate" => (&module[..0], 1),
                0 => continue,
                up => (&module[..module.len().saturating_sub(up)], up),
            };
            found.push((module.to_vec(), [base, &path[skipped..]].concat()));
        }
        return;
    }
    for entry in fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path()) {
        match entry.file_stem().unwrap().to_str().unwrap() {
            "tests" | "testing" | "fuzz" | "layering" => {}
            _ if entry.is_file() && entry.extension() != Some("rs".as_ref()) => {}
            "mod" | "lib" => gather(&entry, module, found),
            name => gather(&entry, &[module, &[name.to_owned()]].concat(), found),
        }
    }
}

/// The imports among the folders and files directly inside `parent`. An item that the parent
/// re-exports counts as an import of the module that it comes from.
fn imports_within(parent: &[&str]) -> Imports {
    let (root, mut found) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new());
    gather(&root, &[], &mut found);
    let own_file =
        parent.first().map_or(root.join("lib.rs"), |name| root.join(name).join("mod.rs"));
    let uses = code(&own_file);
    let uses = uses
        .split(';')
        .filter_map(|item| item.split_once("use "))
        .flat_map(|(_, tree)| paths(&tree.replace("self::", "")));
    let origins: BTreeMap<_, _> = uses
        .filter(|path| path.len() > 1)
        .map(|path| (path[path.len() - 1].clone(), path[0].clone()))
        .collect();

    let child = |path: &[String]| {
        path.get(parent.len()).filter(|_| path[..parent.len()] == *parent).cloned()
    };
    let mut imports = Imports::new();
    for (from, to) in found.iter().filter_map(|(from, to)| child(from).zip(child(to))) {
        let to = origins
            .get(&to)
            .filter(|_| !root.join(parent.join("/")).join(&to).with_extension("rs").exists())
            .cloned()
            .unwrap_or(to);
        imports.entry(from.clone()).or_default().extend((to != from).then_some(to));
    }
    imports
}

/// What is left after taking away, again and again, each module that lies on no circle for lack of
/// imports or of importers.
fn circles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.values_mut().for_each(|to| to.retain(|module| before.contains_key(module)));
        imports
            .retain(|module, to| !to.is_empty() && before.values().any(|to| to.contains(module)));
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    for parent in [&[][..], &["storage"], &["search"], &["cluster"]] {
        let imports = imports_within(parent);
        assert!(!imports.is_empty(), "no imports were found in {parent:?}");
        assert_eq!(circles(imports), Imports::new(), "in {parent:?}");
    }
}

#[test]
fn a_circle_through_a_re_export_would_be_found() {
    // `storage/condition.rs` names `Snapshot`, which `storage/mod.rs` re-exports from `read`.
    let mut imports = imports_within(&["storage"]);
    imports.entry("read".into()).or_default().insert("condition".into());
    assert_eq!(Vec::from_iter(circles(imports).into_keys()), ["condition", "read"]);
}
