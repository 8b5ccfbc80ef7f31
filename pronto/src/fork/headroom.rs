//! The memory that is left under the limits of this process's control groups, on Linux.
//!
//! At such a limit no allocation fails. The kernel kills, and in a container it may kill all.

use std::fs;
use std::path::{Path, PathBuf};

/// For page tables, buffers, and the least that an image's capture may copy.
const MARGIN: u64 = 16 << 20;

/// How one version of control groups is mounted, and what it calls its files.
struct Version {
    file_system: &'static str,
    /// The hierarchy's name among the controllers. Version 2 has one, with no name.
    controller: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` that count the page cache, which gives way.
    cache: [&'static str; 2],
}

const VERSIONS: [Version; 2] = [
    Version {
        file_system: "cgroup",
        controller: "memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        cache: ["total_active_file", "total_inactive_file"],
    },
    Version {
        file_system: "cgroup2",
        controller: "",
        limit: "memory.max",
        usage: "memory.current",
        cache: ["active_file", "inactive_file"],
    },
];

/// Whether the process could hold all its private memory twice, as it may while a forked child or
/// an image's capture keeps each page that changes. Where no limit can be seen, there is none.
pub fn has_memory_for_a_copy() -> bool {
    fits_twice(Path::new("/proc/self"))
}

/// `process` is a folder of `/proc`.
fn fits_twice(process: &Path) -> bool {
    let private = || Some(field(&read(process, "status")?, "RssAnon:")? << 10);
    headroom(process).is_none_or(|left| left >= private().unwrap_or(0) + MARGIN)
}

/// The least that is left in the process's group, and in those around it that it can see.
fn headroom(process: &Path) -> Option<u64> {
    let (groups, mounts) = (read(process, "cgroup")?, read(process, "mountinfo")?);
    let least = |version: &Version| {
        let (mount, own) = mounts.lines().find_map(|it| version.locate(&groups, it))?;
        let left = |group| version.left(&mount.join(group));
        own.ancestors().filter_map(left).min()
    };
    VERSIONS.iter().filter_map(least).min()
}

impl Version {
    /// If the line `mount` shows the process's group: where it is mounted, and the way from there.
    fn locate<'a>(&self, groups: &'a str, mount: &str) -> Option<(PathBuf, &'a Path)> {
        let is_named = |list: &str| list.split(',').any(|it| it == self.controller);
        let group = groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            is_named(controllers).then_some(Path::new(path))
        })?;
        let (place, kind) = mount.split_once(" - ")?;
        let (mut place, mut kind) = (place.split(' ').map(unescape), kind.split(' '));
        let (root, at) = (place.nth(3)?, place.next()?);
        let is_ours = kind.next()? == self.file_system
            && (self.controller.is_empty() || is_named(kind.nth(1)?));
        is_ours.then_some((at.into(), group.strip_prefix(root).ok()?))
    }

    fn left(&self, group: &Path) -> Option<u64> {
        let number = |name| read(group, name)?.trim().parse::<u64>().ok();
        let (limit, usage) = (number(self.limit)?, number(self.usage)?);
        let stat = read(group, "memory.stat").unwrap_or_default();
        let cache = self.cache.iter().filter_map(|name| field(&stat, name));
        let used = cache.fold(usage, u64::saturating_sub);
        Some(limit.saturating_sub(used))
    }
}

/// Undoes the octal escapes of `mountinfo`. The names of systemd's groups have backslashes.
fn unescape(path: &str) -> String {
    path.replace("\\040", " ").replace("\\134", "\\")
}

fn read(folder: &Path, name: &str) -> Option<String> {
    let bytes = fs::read(folder.join(name)).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// The number on the line of `text` that starts with the word `name`.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1 << 20;

    /// A folder that stands for `/proc/self`, with a hierarchy from `root` on mounted beneath it.
    fn process(groups: &str, root: &str, kind: &str, files: &[(&str, &str)]) -> tempfile::TempDir {
        let dir = tempfile::tempdir().unwrap();
        let at = dir.path().display();
        let mounts = format!(
            "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
             30 20 0:9 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n\
             31 20 0:8 {root} {at}/a\\040group rw shared:4 - {kind}\n"
        );
        let status = "VmRSS:\t 90000 kB\nRssAnon:\t 40960 kB\n";
        for (name, text) in [
            ("cgroup", groups),
            ("mountinfo", &mounts),
            ("status", status),
        ] {
            fs::write(dir.path().join(name), text).unwrap();
        }
        for (name, text) in files {
            let path = dir.path().join("a group").join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        dir
    }

    #[test]
    fn the_tightest_group_counts_and_the_page_cache_gives_way() {
        let files = [
            ("pod/memory.max", "104857600\n"),
            ("pod/memory.current", "94371840\n"),
            (
                "pod/memory.stat",
                "file 7\ninactive_file 20971520\nactive_file 10485760\n",
            ),
            ("pod/app/memory.max", "max\n"),
            ("pod/app/memory.current", "1\n"),
            ("pod/app/job/memory.max", "209715200\n"),
            ("pod/app/job/memory.current", "1\n"),
        ];
        let dir = process("0::/pod/app/job\n", "/", "cgroup2 cgroup2 rw", &files);
        assert_eq!(headroom(dir.path()), Some(40 * MB));
        assert!(!fits_twice(dir.path()));
        fs::write(dir.path().join("a group/pod/memory.max"), "125829120\n").unwrap();
        assert!(fits_twice(dir.path()));
    }

    #[test]
    fn a_container_of_version_one_sees_its_own_group_at_the_top() {
        let files = [
            ("memory.limit_in_bytes", "104857600\n"),
            ("memory.usage_in_bytes", "94371840\n"),
            (
                "memory.stat",
                "inactive_file 1\ntotal_inactive_file 20971520\n",
            ),
        ];
        let groups = "5:cpu:/other\n4:memory:/docker/a\\x2db:c\n0::/\n";
        let dir = process(
            groups,
            "/docker/a\\134x2db:c",
            "cgroup cgroup rw,memory",
            &files,
        );
        assert_eq!(headroom(dir.path()), Some(30 * MB));
    }

    #[test]
    fn what_cannot_be_read_is_no_limit() {
        let files = [("memory.max", "\u{feff}\n"), ("memory.current", "")];
        for groups in ["0::/\n", "0::/gone\n", "", "nonsense"] {
            let dir = process(groups, "/", "cgroup2 cgroup2 rw", &files);
            assert_eq!(headroom(dir.path()), None);
            assert!(fits_twice(dir.path()));
        }
        assert!(fits_twice(Path::new("/no/such/folder")));
    }
}
