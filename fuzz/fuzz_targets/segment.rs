//! Recovers an object from an edited segment, whose header and entries are signed again.
#![no_main]

use pronto_files::journal::Header;
use pronto_files::journal::entry::{self, Call};
use pronto_fuzz::{Sample, edit, word_at};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Signs as much as can be walked.
fn sign(bytes: &mut [u8], salt: u64) -> Option<()> {
    let len = Header::len(bytes)? as usize;
    let hash = xxh3_64_with_seed(bytes.get(16..len)?, salt);
    bytes[8..16].copy_from_slice(&hash.to_le_bytes());
    let (mut at, mut number) = (len.next_multiple_of(8), word_at(bytes, 24)?);
    loop {
        number = number.saturating_add(1);
        let call = Call::parse(word_at(bytes, at)?, bytes.get(at + entry::HEADER..)?)?;
        let (mark, size) = (
            call.mark(entry::hash_args(call.args), number, salt),
            call.size(),
        );
        bytes[at + 8..at + 16].copy_from_slice(&mark.to_le_bytes());
        at += size;
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((which, script)) = input.split_first() else {
        return;
    };
    let sample = Sample::copy();
    let segments = &sample.manifest.segments;
    let file = segments[usize::from(*which) % segments.len()].file;
    let path = sample.folder.data_path(file);
    let mut bytes = sample.read(&path);
    let size = bytes.len();

    let used = bytes
        .iter()
        .take(4096)
        .rposition(|&byte| byte != 0)
        .unwrap();
    bytes.truncate((used + 1).next_multiple_of(8));
    edit(&mut bytes, script);
    sign(&mut bytes, file.salt);
    if *which < 128 {
        bytes.extend_from_slice(&vec![0; size.saturating_sub(bytes.len())]);
    }
    sample.write(&path, &bytes);
    sample.recover();
});
