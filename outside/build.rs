//! Turns the manual into code: each page into doctests, and the README's example into a program.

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

    let readme = root.join("README.md");
    let mut manual = doctests(&readme);
    for entry in fs::read_dir(root.join("docs"))? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "md") {
            manual += &doctests(&path);
        }
    }
    fs::write(out.join("manual.rs"), manual)?;

    let text = fs::read_to_string(readme)?;
    let example = first_snippet(&text).expect("the README has an example");
    fs::write(out.join("readme.rs"), example)
}

fn doctests(page: &Path) -> String {
    let name = page.file_stem().unwrap_or_default().to_string_lossy();
    let name = name.to_lowercase().replace('-', "_");
    format!("#[doc = include_str!({page:?})]\nmod r#{name} {{}}\n")
}

fn first_snippet(page: &str) -> Option<&str> {
    let (_, fenced) = page.split_once("```rust")?;
    let (_attributes, code) = fenced.split_once('\n')?;
    Some(code.split_once("```")?.0)
}
