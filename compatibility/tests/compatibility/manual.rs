//! The manual's links lead somewhere, and its index leads to every page.

use std::fs;
use std::path::{Path, PathBuf};

use pronto_testkit::files_ending;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The page without its blocks of code.
fn prose(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

/// The file and the anchor of each link that stays in the repository.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let text = prose(page);
    let targets = text.split("](").skip(1);
    let targets = targets.map(|rest| rest.split_once(')').unwrap().0);
    let resolve = |target: &str| match target.split_once('#').unwrap_or((target, "")) {
        ("", anchor) => (page.to_owned(), anchor.to_owned()),
        (file, anchor) => (page.with_file_name(file), anchor.to_owned()),
    };
    let targets = targets.filter(|target| !target.contains("://"));
    targets.map(resolve).collect()
}

/// Whether a heading of the page has this anchor, as GitHub makes them.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    let text = prose(page).to_lowercase();
    let mut headings = text.lines().filter(|line| line.starts_with('#'));
    headings.any(|heading| {
        let heading = heading.trim_start_matches(['#', ' ']).replace(' ', "-");
        let is_kept = |&c: &char| c.is_alphanumeric() || "-_".contains(c);
        heading.chars().filter(is_kept).eq(anchor.chars())
    })
}

#[test]
fn every_link_resolves() {
    let mut pages = files_ending(root().join("docs"), ".md");
    pages.extend(["README.md", "SECURITY.md"].map(|name| root().join(name)));
    let mut broken = Vec::new();
    for page in &pages {
        for (file, anchor) in links(page) {
            if !file.exists() || !(anchor.is_empty() || has_anchor(&file, &anchor)) {
                broken.push(format!("{}: {}#{anchor}", page.display(), file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let index = root().join("docs/README.md");
    let listed = Vec::from_iter(links(&index).into_iter().map(|(file, _)| file));
    for page in files_ending(root().join("docs"), ".md") {
        assert!(page == index || listed.contains(&page), "{page:?}");
    }
}

#[test]
fn every_page_that_the_source_names_exists() {
    let packages = fs::read_dir(root()).unwrap().map(|it| it.unwrap().path());
    let folders = packages.flat_map(|package| ["src", "tests"].map(|name| package.join(name)));
    let mut named = 0;
    for source in folders.flat_map(|folder| files_ending(folder, ".rs")) {
        let text = fs::read_to_string(&source).unwrap();
        for word in text.split(|c: char| c.is_whitespace() || "`\"#()".contains(c)) {
            let word = word.trim_end_matches(['.', ',', ':']);
            if word.starts_with("docs/") && word.ends_with(".md") {
                assert!(root().join(word).exists(), "{source:?} names {word}");
                named += 1;
            }
        }
    }
    assert!(named > 0);
}
