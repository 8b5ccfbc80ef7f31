//! Parses an edited image index, from behind its checksum.
#![no_main]

use pronto_files::image::Index;
use pronto_fuzz::edit;

/// One region, one pack, and a run of two pages.
fn valid() -> Vec<u8> {
    let (wide, narrow, start) = (u64::to_le_bytes, u32::to_le_bytes, 17 << 40);
    let head = [
        &b"PRONTOIM"[..],
        &narrow(1),
        &wide(7),
        &[8; 16],
        &wide(start),
        &wide(100),
    ];
    let region = [&narrow(1)[..], &wide(start), &wide(1 << 20)];
    let pack = [&narrow(1)[..], &wide(7), &narrow(0), &narrow(4)];
    let run = [
        &wide(start)[..],
        &narrow(0),
        &narrow(1),
        &narrow(2),
        &[9; 32],
    ];
    [head.concat(), region.concat(), pack.concat(), run.concat()].concat()
}

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let mut body = valid();
    Index::parse_body(&body).expect("the sample is in today's format");
    edit(&mut body, script);
    _ = Index::parse_body(&body);
    _ = Index::parse(script);
});
