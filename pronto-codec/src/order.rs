//! Tells from a collection's type name whether its order means anything. Serde does not say.
//!
//! A sequence that is not recognised counts as ordered, so a wrong guess reports a difference and
//! hides none.

/// The path of a collection's type with no arguments, looking through references and adapters.
fn collection(mut name: &str) -> &str {
    loop {
        name = name.trim_start_matches('&');
        match name.split_once('<') {
            Some((path, inner)) if path.starts_with("core::iter::adapters::") => name = inner,
            Some((path, _)) => return path,
            None => return name,
        }
    }
}

pub(super) fn is_unordered_seq(name: &str) -> bool {
    const MODULES: [&str; 3] = [
        "std::collections::hash::",
        "alloc::collections::binary_heap::",
        "hashbrown::",
    ];
    if name.starts_with("&alloc::vec::") || name.starts_with("&[") {
        return false;
    }
    let path = collection(name);
    let is_set = path.ends_with("HashSet") || path.ends_with("DashSet");
    MODULES.iter().any(|module| path.starts_with(module))
        || is_set && !path.starts_with('[') && !path.ends_with("LinkedHashSet")
}

/// A sorted map's order follows from its keys, so only maps that keep insertion order have one.
pub(super) fn is_ordered_map(name: &str) -> bool {
    let path = collection(name);
    path.ends_with("IndexMap") || path.ends_with("LinkedHashMap")
}

/// Whether a sequence that is being decoded as `name` was hashed in order.
pub(super) fn keeps_order(name: &str) -> bool {
    !is_unordered_seq(name) && !name.starts_with("pronto_collections::shards::")
}

/// Whether `name` is a map or a set in which two keys that differ could be stored alike.
pub(super) fn may_merge_keys(name: &str) -> bool {
    const LISTS: [&str; 5] = [
        "::Vec",
        "::VecDeque",
        "::LinkedList",
        "::BinaryHeap",
        "::BinaryHeapState",
    ];
    const EXACT: [&str; 4] = ["alloc::", "core::", "std::", "uuid::"];
    let (path, arguments) = name.split_once('<').unwrap_or((name, ""));
    let mut depth = 0;
    let ends_key = |letter| {
        depth += i32::from(matches!(letter, '<' | '(')) - i32::from(matches!(letter, '>' | ')'));
        letter == ',' && depth == 0
    };
    let key = arguments.split(ends_key).next().unwrap_or_default();
    let mut paths = key.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter));
    !LISTS.iter().any(|list| path.ends_with(list))
        && paths.any(|path| path.contains("::") && !EXACT.iter().any(|it| path.starts_with(it)))
}
