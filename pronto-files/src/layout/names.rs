//! The names in a store's folder: those that Pronto gives, and those that it overlooks.

use xxhash_rust::xxh3::xxh3_128;

use crate::storage::LOCK_FILE;

const LETTERS: usize = 24;

/// How the names of kept builds start.
pub const KEPT_BUILD: &str = "pronto-build-";

/// What an entry with a name of the form `<letters>-<hash>.<extension>` is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// An object's folder.
    Object,
    /// The folder of an object that is being created or removed.
    Limbo,
    /// An empty file that says that the object with the same stem counts as removed.
    Tombstone,
}

impl Role {
    pub fn extension(self) -> &'static str {
        match self {
            Self::Object => "object",
            Self::Limbo => "limbo",
            Self::Tombstone => "removed",
        }
    }

    /// The role of `name`, if it is just as Pronto would have spelled it.
    pub fn of(name: &str) -> Option<Self> {
        let (stem, extension) = name.split_once('.')?;
        let (letters, hash) = stem.split_once('-')?;
        let is_ours = (1..=LETTERS).contains(&letters.len())
            && letters
                .chars()
                .all(|it| it == '_' || it.is_ascii_alphanumeric())
            && hash.len() == 32
            && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
        let mut roles = [Self::Object, Self::Limbo, Self::Tombstone].into_iter();
        roles.find(|role| is_ours && role.extension() == extension)
    }
}

/// The name of the folder of the object `name`. Its hash tells names apart on any file system; the
/// letters in front are for people.
pub fn of_object(name: &str) -> String {
    let plain = |c: char| match c.is_ascii_alphanumeric() {
        true => c.to_ascii_lowercase(),
        false => '_',
    };
    let letters: String = name.chars().take(LETTERS).map(plain).collect();
    let (hash, extension) = (xxh3_128(name.as_bytes()), Role::Object.extension());
    format!("{letters}-{hash:032x}.{extension}")
}

/// A new name for a folder in limbo.
pub fn in_limbo() -> String {
    let (random, extension) = (crate::entropy::word(), Role::Limbo.extension());
    format!("draft-{random:032x}.{extension}")
}

/// Whether a folder that holds `name` may still count as empty. File systems, file managers and
/// version control leave these about.
pub fn is_incidental(name: &str) -> bool {
    const NAMES: [&str; 13] = [
        LOCK_FILE,
        "lost+found",
        ".snapshot",
        ".zfs",
        "@eaDir",
        ".DS_Store",
        ".fseventsd",
        ".Spotlight-V100",
        ".Trashes",
        "Thumbs.db",
        "desktop.ini",
        ".gitkeep",
        ".keep",
    ];
    const PREFIXES: [&str; 4] = [KEPT_BUILD, "._", ".nfs", ".fuse_hidden"];
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
