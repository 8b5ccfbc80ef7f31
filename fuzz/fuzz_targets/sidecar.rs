//! Inspects edited data through an edited sidecar, whose header may claim anything. In a fuzzing
//! build the seals of a record's table always pass.
#![no_main]

use std::sync::LazyLock;

use pronto_files::parity::{self, Coverage, Patched, Sidecar};
use pronto_files::storage::{Access, Disk, File, MemoryDisk};
use pronto_fuzz::{edit, word_at};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const PERCENTS: [u8; 5] = [0, 1, 10, 50, 100];
const LENGTHS: [usize; 7] = [0, 1, 511, 512, 1500, 4097, 17_000];
const SALT: u64 = 7;
const HEADER: usize = 64;
/// The pages that hold the copies of the header.
const HEADERS: usize = 16 << 10;

fn file_of(bytes: &[u8]) -> Box<dyn File> {
    let file = MemoryDisk::default()
        .open("/file".as_ref(), Access::Create)
        .unwrap();
    file.allocate(bytes.len() as u64).unwrap();
    file.write_at(bytes, 0).unwrap();
    file
}

fn sidecar_of(data: &[u8], percent: u8) -> Vec<u8> {
    let (file, coverage) = (
        file_of(&[]),
        Coverage {
            bytes: data.len() as u64,
            calls: 3,
        },
    );
    let mut sidecar = Sidecar::create(&*file, SALT, percent).unwrap();
    sidecar.extend(&*file, &*file_of(data), coverage).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    bytes
}

/// Data and its sidecar. Encoding takes far longer than inspecting, so each is made once.
type Protected = (Vec<u8>, Vec<u8>);

static SAMPLES: LazyLock<[[Protected; LENGTHS.len()]; PERCENTS.len()]> = LazyLock::new(|| {
    PERCENTS.map(|percent| {
        LENGTHS.map(|len| {
            let data = Vec::from_iter((0..len).map(|at| (at % 251) as u8));
            let sidecar = sidecar_of(&data, percent);
            (data, sidecar)
        })
    })
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[percent, chunks, first, second], scripts)) = input.split_first_chunk() else {
        return;
    };
    let (of_header, rest) = scripts.split_at(scripts.len().min(usize::from(first % 4) * 4));
    let (of_data, of_records) = rest.split_at(rest.len().min(usize::from(second % 8) * 4));
    let (mut data, mut records) =
        SAMPLES[usize::from(percent) % PERCENTS.len()][usize::from(chunks) % LENGTHS.len()].clone();

    let headers: Vec<u8> = records.drain(..HEADERS).collect();
    let newest = headers.chunks(HEADER).max_by_key(|copy| word_at(copy, 32));
    let mut header = newest.unwrap().to_vec();
    edit(&mut header, of_header);
    header.resize(HEADER - 8, 0);
    header.extend(xxh3_64_with_seed(&header, SALT).to_le_bytes());
    edit(&mut data, of_data);
    edit(&mut records, of_records);

    let (data, sidecar) = (
        file_of(&data),
        file_of(&[header.repeat(HEADERS / HEADER), records].concat()),
    );
    if let Ok(found) = parity::inspect(Some(&*data), Some(&*sidecar), SALT, &mut |_| {}) {
        _ = Patched::new(&*data, &found.patches).read_at(&mut vec![0; 32 << 10], 0);
    }
});
