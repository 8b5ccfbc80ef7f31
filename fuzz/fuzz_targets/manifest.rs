//! Recovers an object from an edited manifest that has a valid checksum.
#![no_main]

use pronto_files::journal::{FORMAT, slots};
use pronto_fuzz::{Sample, edit};
use xxhash_rust::xxh3::xxh3_64;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    slots::parse(&[b"PRONTOMF", script].concat());

    let (sample, mut body) = (Sample::copy(), Vec::new());
    pronto_codec::write_state(&sample.manifest, &mut body).unwrap();
    edit(&mut body, script);
    let checked = [
        [FORMAT, body.len() as u32]
            .map(u32::to_le_bytes)
            .as_flattened(),
        &body,
    ]
    .concat();
    let copy = [b"PRONTOMF", &xxh3_64(&checked).to_le_bytes()[..], &checked].concat();
    for name in ["manifest-a", "manifest-b"] {
        sample.write(&sample.folder.path.join(name), &copy);
    }
    sample.recover();
});
