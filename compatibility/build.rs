//! Turns the manual into code: each page into doctests, the README's example into a program, and
//! the guide's diff into the next release of its service.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let variable = |name| PathBuf::from(env::var_os(name).expect("cargo sets it"));
    let (root, out) = (
        variable("CARGO_MANIFEST_DIR").join(".."),
        variable("OUT_DIR"),
    );
    println!("cargo::rerun-if-changed=../README.md");
    println!("cargo::rerun-if-changed=../docs");
    println!("cargo::rerun-if-changed=../examples/guide/src");

    let (readme, guide) = (root.join("README.md"), root.join("docs/guide.md"));
    let mut manual = doctests(&readme, &root);
    let folders = [root.join("docs"), root.join("docs/internals")];
    for entry in fs::read_dir(&folders[0])?.chain(fs::read_dir(&folders[1])?) {
        let path = entry?.path();
        // The guide's snippets are the files of one program, which has tests of its own.
        if path.extension().is_some_and(|extension| extension == "md") && path != guide {
            manual += &doctests(&path, &root);
        }
    }
    fs::write(out.join("manual.rs"), manual)?;

    let example = first_snippet(&readme, "rust")?;
    fs::write(out.join("readme.rs"), example)?;

    let diff = first_snippet(&guide, "diff")?;
    upgrade(&root.join("examples/guide/src"), &diff, &out.join("shop"))
}

fn doctests(page: &Path, root: &Path) -> String {
    let name = page.strip_prefix(root).unwrap_or(page).with_extension("");
    let name = name
        .to_string_lossy()
        .to_lowercase()
        .replace(['-', '/'], "_");
    format!("#[doc = include_str!({page:?})]\nmod r#{name} {{}}\n")
}

fn first_snippet(page: &Path, language: &str) -> io::Result<String> {
    let text = fs::read_to_string(page)?;
    let fenced = text.split("```").find(|part| part.starts_with(language));
    let (_attributes, code) = (fenced.and_then(|fenced| fenced.split_once('\n')))
        .unwrap_or_else(|| panic!("{page:?} has no {language} snippet"));
    Ok(code.to_owned())
}

/// Copies the sources in `from`, with a diff of one of them applied.
fn upgrade(from: &Path, diff: &str, to: &Path) -> io::Result<()> {
    let mut hunks = diff.split("\n@@");
    let header = hunks.next().unwrap_or_default();
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        // `include!` takes no inner doc comment.
        let mut code = fs::read_to_string(from.join(&name))?.replace("//!", "//");
        if header.ends_with(&format!("/{}", name.display())) {
            code = hunks.by_ref().fold(code, apply);
        }
        fs::write(to.join(name), code)?;
    }
    Ok(())
}

fn apply(code: String, hunk: &str) -> String {
    let [old, new] = ['-', '+'].map(|sign| {
        let lines = hunk.lines().skip(1);
        Vec::from_iter(lines.filter_map(|line| line.strip_prefix([' ', sign]))).join("\n")
    });
    assert!(
        code.matches(&old).count() == 1,
        "the guide's diff does not apply:\n{old}"
    );
    code.replace(&old, &new)
}
