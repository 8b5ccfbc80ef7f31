//! Recovers an object from an edited checkpoint, whose new hash is in the manifest.
#![no_main]

use pronto_files::journal::slots;
use pronto_fuzz::{Sample, edit};
use xxhash_rust::xxh3::xxh3_64_with_seed;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let mut sample = Sample::copy();
    let path = sample.folder.data_path(sample.manifest.checkpoint().file);
    let mut bytes = sample.read(&path);
    edit(&mut bytes, script);
    sample.write(&path, &bytes);

    let checkpoint = sample.manifest.checkpoints.last_mut().unwrap();
    checkpoint.size = bytes.len() as u64;
    checkpoint.hash = xxh3_64_with_seed(&bytes, checkpoint.file.salt);
    slots::Slots::default()
        .write(&sample.folder, &sample.manifest)
        .unwrap();
    sample.recover();
});
