//! Asks sysfs whether the CPU's caches outlast a power cut (eADR). In doubt they do not.

use std::fs;
use std::path::Path;

/// Whether a store to block device `device` is durable as soon as it reaches a cache.
pub(super) fn covers_caches(sysfs: &Path, device: u64) -> bool {
    let (major, minor) = (libc::major(device), libc::minor(device));
    let Ok(block) = fs::canonicalize(sysfs.join(format!("dev/block/{major}:{minor}"))) else {
        return false;
    };
    // The attribute belongs to the memory region, which is some way above the device.
    block
        .ancestors()
        .find_map(|folder| fs::read_to_string(folder.join("persistence_domain")).ok())
        .is_some_and(|domain| domain.trim() == "cpu_cache")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_region_that_says_cpu_cache_has_persistent_caches() {
        let sysfs = tempfile::tempdir().unwrap();
        let region = sysfs.path().join("devices/ndbus0/region0");
        let partition = region.join("namespace0.0/block/pmem0/pmem0p1");
        fs::create_dir_all(&partition).unwrap();
        fs::create_dir_all(sysfs.path().join("dev/block")).unwrap();
        std::os::unix::fs::symlink(partition, sysfs.path().join("dev/block/259:1")).unwrap();
        let covered = |minor| covers_caches(sysfs.path(), libc::makedev(259, minor));

        assert!(!covered(1));
        for (domain, expected) in [
            ("memory_controller", false),
            ("", false),
            ("cpu_cache", true),
        ] {
            fs::write(region.join("persistence_domain"), format!("{domain}\n")).unwrap();
            assert_eq!(covered(1), expected, "{domain}");
        }
        assert!(!covered(2));
    }
}
