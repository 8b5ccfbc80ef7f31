//! Finds the name under which the user's package knows `pronto`, by reading its manifest.
//!
//! A TOML document model would add six crates to everyone's first build, for this one question.

use std::path::{Path, PathBuf};
use std::{env, fs};

use toml_parser::Source;
use toml_parser::parser::{Event, EventKind, parse_document};

/// A value, and the keys that lead to it.
struct Setting {
    keys: Vec<String>,
    value: String,
}

/// The name, if the package has a dependency on `pronto`.
pub fn dependency_name() -> Option<String> {
    let folder = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR")?);
    let read = |folder: &Path| fs::read_to_string(folder.join("Cargo.toml")).ok();
    find(&folder, |folder| read(folder).map(|text| settings(&text)))
}

fn find(folder: &Path, read: impl Fn(&Path) -> Option<Vec<Setting>>) -> Option<String> {
    let own = read(folder)?;
    let value =
        |all: &[Setting], keys: &[&str]| Some(all.iter().find(|it| it.keys == keys)?.value.clone());
    let root = folder.join(value(&own, &["package", "workspace"]).unwrap_or_default());
    let is_workspace = |all: &Vec<Setting>| all.iter().any(|it| it.keys[0] == "workspace");
    let workspace =
        std::cell::LazyCell::new(|| root.ancestors().filter_map(&read).find(is_workspace));
    let found = own.iter().filter_map(|setting| {
        let keys = Vec::from_iter(setting.keys.iter().map(String::as_str));
        let at = if keys[0] == "target" { 2 } else { 0 };
        let [table @ ("dependencies" | "dev-dependencies"), name, ..] = *keys.get(at..)? else {
            return None;
        };
        let field = |field| value(&own, &[&keys[..at + 2], &[field]].concat());
        let inherited = ["workspace", "dependencies", name, "package"];
        let package = match field("workspace") {
            Some(_) => workspace.as_ref().and_then(|all| value(all, &inherited)),
            None => field("package"),
        };
        (package.as_deref().unwrap_or(name) == "pronto").then_some((at, table, name))
    });
    // Of several, that for a target wins, then that for tests, then the last.
    let (.., name) = found.max_by_key(|&(at, table, _)| (at, table))?;
    Some(name.replace('-', "_"))
}

/// Cargo has checked the syntax.
fn settings(text: &str) -> Vec<Setting> {
    let (source, mut events) = (Source::new(text), Vec::<Event>::new());
    parse_document(&source.lex().into_vec(), &mut events, &mut ());
    // For each table or array that is open, how many of `keys` lead to it.
    let (mut all, mut keys, mut depths) = (Vec::new(), Vec::new(), Vec::new());
    for event in events {
        let (raw, mut text) = (source.get(event), String::new());
        match event.kind() {
            EventKind::StdTableOpen | EventKind::ArrayTableOpen => {
                (keys, depths) = Default::default()
            }
            EventKind::StdTableClose
            | EventKind::ArrayTableClose
            | EventKind::InlineTableOpen
            | EventKind::ArrayOpen => depths.push(keys.len()),
            EventKind::SimpleKey => {
                raw.inspect(|raw| raw.decode_key(&mut text, &mut ()));
                keys.push(text);
            }
            EventKind::Scalar if !keys.is_empty() => {
                raw.inspect(|raw| _ = raw.decode_scalar(&mut text, &mut ()));
                all.push(Setting {
                    keys: keys.clone(),
                    value: text,
                });
                keys.truncate(depths.last().copied().unwrap_or(0));
            }
            EventKind::InlineTableClose | EventKind::ArrayClose => {
                depths.pop();
                keys.truncate(depths.last().copied().unwrap_or(0));
            }
            _ => {}
        }
    }
    all
}

#[test]
fn every_way_to_write_a_dependency_is_understood() {
    let workspace = "[workspace.dependencies]\nfar.package = 'pronto'\npronto.package = 'other'";
    for (manifest, name) in [
        ("[dependencies]\npronto = '1'", Some("pronto")),
        (
            "\u{feff}[dependencies]\r\na = { features = ['x'], package = \"pronto\" }",
            Some("a"),
        ),
        (
            "[dependencies]\nb = {\n  x = { y = 1 }, # why\n  package = 'pronto',\n}",
            Some("b"),
        ),
        (
            "[dev-dependencies.my-db]\npackage = 'pronto'\n[[bin]]\nname = 'x'",
            Some("my_db"),
        ),
        ("dependencies.\"c\".package = '''pronto'''", Some("c")),
        (
            "[target.'cfg(unix)'.dependencies]\nd.package = 'pronto'\n[dependencies]\npronto = '1'",
            Some("d"),
        ),
        (
            "[dependencies]\nfar.workspace = true\npronto.workspace = true",
            Some("far"),
        ),
        ("[dependencies]\npronto = { package = 'other' }", None),
        ("[build-dependencies]\ne.package = 'pronto'", None),
    ] {
        let read = |folder: &Path| match folder.components().count() {
            3 => Some(settings(manifest)),
            1 => Some(settings(workspace)),
            _ => None,
        };
        assert_eq!(
            find("/crates/mine".as_ref(), read).as_deref(),
            name,
            "{manifest}"
        );
    }
}
