//! Images of real heaps: restarts, sharing between images, and every reason to pass one over.

#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use pronto_alloc::{Heap, PAGE};
use pronto_files::image::{self, Error, Loaded, Token, Written};
use pronto_files::storage::{MemoryDisk, OsDisk};
use tempfile::TempDir;

#[global_allocator]
// SAFETY: each state is built whole inside its heap.
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

const MB: usize = 1 << 20;

struct Object<T> {
    state: Box<T>,
    heap: Heap,
}

impl<T> Object<T> {
    fn new(make: impl FnOnce() -> T) -> Self {
        let heap = Heap::new(fastrand::u64(..)).unwrap();
        let scope = heap.enter();
        let state = Box::new(make());
        drop(scope);
        Self { state, heap }
    }

    fn begin(&self) -> image::Begun {
        image::begin(&self.heap, (&raw const *self.state).expose_provenance()).unwrap()
    }

    /// Writes image number `token` on top of the one before.
    fn save(&self, dir: &Path, token: u64) -> Written {
        self.begin()
            .write(&OsDisk, dir, Token(token), Some(Token(token - 1)))
            .unwrap()
    }

    fn adopt(Loaded { heap, root, .. }: Loaded) -> Self {
        // SAFETY: each test loads the type that it saved.
        let state = unsafe { Box::from_raw(root as *mut T) };
        Self { state, heap }
    }

    fn load(dir: &Path, token: u64) -> Self {
        Self::adopt(image::load(&OsDisk, dir, Token(token), false).unwrap())
    }
}

type Words = BTreeMap<String, Vec<u32>>;

fn words() -> Words {
    (0..3000)
        .map(|n| (format!("word {n}"), (0..n % 50).collect()))
        .collect()
}

/// A folder with image 1 of `words()`, whose heap is gone.
fn saved_words() -> TempDir {
    let dir = TempDir::new().unwrap();
    Object::new(words).save(dir.path(), 1);
    dir
}

fn files(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

fn disk_use(dir: &Path) -> u64 {
    files(dir)
        .iter()
        .map(|path| path.metadata().unwrap().len())
        .sum()
}

fn verify(dir: &Path, token: u64) -> Result<u64, Error> {
    let mut read = 0;
    image::verify(&OsDisk, dir, Token(token), &mut |bytes| read += bytes).map(|()| read)
}

fn refusal(dir: &Path) -> Error {
    image::load(&OsDisk, dir, Token(1), true).unwrap_err()
}

/// In a child, the folder it was given.
fn child_folder() -> Option<PathBuf> {
    env::var_os("PRONTO_CHILD").map(PathBuf::from)
}

fn rerun_in_child(dir: &Path) {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command
        .args(["--exact", thread::current().name().unwrap()])
        .env("PRONTO_CHILD", dir)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn a_new_process_loads_an_image_changes_it_and_writes_the_next() {
    if let Some(dir) = child_folder() {
        let mut object = Object::<Words>::load(&dir, 1);
        let scope = object.heap.enter();
        object.state.retain(|word, _| word.ends_with('7'));
        object.state.insert("child".into(), vec![1; 100_000]);
        drop(scope);
        object.save(&dir, 2);
        return;
    }
    let dir = saved_words();
    rerun_in_child(dir.path());
    let mut expected = words();
    assert!(*Object::<Words>::load(dir.path(), 1).state == expected);
    expected.retain(|word, _| word.ends_with('7'));
    expected.insert("child".into(), vec![1; 100_000]);
    image::keep_only(&OsDisk, dir.path(), Some(Token(2))).unwrap();
    assert!(*Object::<Words>::load(dir.path(), 2).state == expected);
}

#[test]
fn an_image_holds_the_state_as_it_was_when_it_began() {
    let (disk, dir) = (MemoryDisk::default(), Path::new("/images"));
    let mut object = Object::new(|| vec![1_u8; 24 * MB]);
    let begun = object.begin();
    thread::scope(|scope| {
        scope.spawn(|| {
            object
                .state
                .chunks_mut(PAGE)
                .rev()
                .for_each(|page| page[0] = 2)
        });
        begun.write(&disk, dir, Token(1), None).unwrap();
    });
    drop(object);
    let object = Object::<Vec<u8>>::adopt(image::load(&disk, dir, Token(1), true).unwrap());
    assert!(*object.state == vec![1; 24 * MB]);
}

#[test]
fn after_one_page_in_a_hundred_changes_about_that_much_is_written() {
    let dir = TempDir::new().unwrap();
    let mut object = Object::new(|| vec![1_u8; 32 * MB]);
    let full = object.save(dir.path(), 1);
    assert!(full.bytes_written > 32 * MB as u64);
    for token in 2..5 {
        object
            .state
            .chunks_mut(PAGE)
            .skip(token)
            .step_by(100)
            .for_each(|page| page[0] = 2);
        let next = object.save(dir.path(), token as u64);
        assert!(
            next.size == full.size && next.bytes_written < full.size * 16 / 1000,
            "{next:?}"
        );
    }
    let expected = object.state.clone();
    drop(object);
    assert!(Object::<Vec<u8>>::load(dir.path(), 4).state == expected);
}

#[test]
fn disk_use_and_file_count_stay_bounded_under_any_overwriting() {
    let seed = env::var("PRONTO_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (dir, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(seed));
    let mut object = Object::new(|| vec![1_u8; 4 * MB]);
    for token in 1..=40 {
        let percent = rng.choice([0, 1, 10, 10, 30, 45, 95]).unwrap();
        object
            .state
            .chunks_mut(PAGE)
            .filter(|_| rng.u32(..100) < percent)
            .for_each(|page| page[0] = token as u8);
        let size = object.save(dir.path(), token).size;
        image::keep_only(&OsDisk, dir.path(), Some(Token(token))).unwrap();
        assert!(
            disk_use(dir.path()) < size * 14 / 10 && files(dir.path()).len() < 20,
            "PRONTO_SEED={seed}"
        );
        let expected = object.state.clone();
        drop(object);
        object = Object::load(dir.path(), token);
        assert!(object.state == expected, "PRONTO_SEED={seed}");
    }
    image::keep_only(&OsDisk, dir.path(), None).unwrap();
    assert_eq!(disk_use(dir.path()), 0);
}

#[test]
fn untouched_and_zeroed_pages_are_not_stored() {
    let dir = TempDir::new().unwrap();
    let mut object = Object::new(|| vec![0_u8; 16 * MB]);
    object.state[..MB].fill(1);
    assert!(object.save(dir.path(), 1).size < MB as u64 + 100_000);
    object.state[..MB].fill(0);
    assert!(object.save(dir.path(), 2).size < 100_000);
    drop(object);
    assert!(*Object::<Vec<u8>>::load(dir.path(), 2).state == vec![0; 16 * MB]);
}

#[test]
fn a_flipped_bit_a_cut_or_a_loss_in_any_file_is_found() {
    let dir = saved_words();
    for path in files(dir.path()) {
        let bytes = fs::read(&path).unwrap();
        let is_found = |expected: fn(&Error) -> bool| {
            assert!(
                expected(&verify(dir.path(), 1).unwrap_err()) && expected(&refusal(dir.path())),
                "{path:?}"
            );
            fs::write(&path, &bytes).unwrap();
        };
        for at in [0, bytes.len() / 2, bytes.len() - 1] {
            fs::File::options()
                .write(true)
                .open(&path)
                .unwrap()
                .write_at(&[bytes[at] ^ 1], at as u64)
                .unwrap();
            is_found(|error| matches!(error, Error::Damaged { .. }));
            fs::write(&path, &bytes[..at]).unwrap();
            is_found(|error| matches!(error, Error::Damaged { .. }));
        }
        fs::remove_file(&path).unwrap();
        is_found(|error| matches!(error, Error::Missing(_)));
    }
    assert!(*Object::<Words>::load(dir.path(), 1).state == words());
}

#[test]
fn damage_does_not_spread_to_the_next_image() {
    for cut in [false, true] {
        let dir = TempDir::new().unwrap();

        let object = Object::new(|| vec![1_u8; MB]);
        object.save(dir.path(), 1);
        let pack = dir.path().join("0000000000000001.0.pages");
        fs::write(
            &pack,
            vec![3; pack.metadata().unwrap().len() as usize - usize::from(cut)],
        )
        .unwrap();
        if !cut {
            // This is what a failed load leaves; loading for real would need the heap's address.
            fs::write(dir.path().join("0000000000000001.damaged"), "").unwrap();
        }
        let next = object.save(dir.path(), 2);
        assert_eq!(verify(dir.path(), 2).unwrap(), next.size);
        drop(object);
        assert!(matches!(refusal(dir.path()), Error::Damaged { .. }));
        assert!(dir.path().join("0000000000000001.damaged").exists());
    }
}

#[test]
fn an_image_of_another_build_verifies_but_is_neither_loaded_nor_shared() {
    let dir = TempDir::new().unwrap();
    let object = Object::new(words);
    let first = object.save(dir.path(), 1);
    let path = dir.path().join("0000000000000001.index");
    let mut body = fs::read(&path).unwrap();
    body.truncate(body.len() - 16);
    body[20] ^= 1;
    body.extend(xxhash_rust::xxh3::xxh3_128(&body).to_le_bytes());
    fs::write(path, body).unwrap();
    assert!(matches!(refusal(dir.path()), Error::OtherBuild));
    assert_eq!(verify(dir.path(), 1).unwrap(), first.size);
    assert_eq!(object.save(dir.path(), 2), first);
}

#[test]
fn a_taken_address_passes_the_image_over_only_while_it_is_taken() {
    let dir = saved_words();
    let twin = Object::<Words>::load(dir.path(), 1);
    assert!(matches!(refusal(dir.path()), Error::AddressTaken));
    assert!(*twin.state == words());
    drop(twin);
    assert!(*Object::<Words>::load(dir.path(), 1).state == words());
}

#[test]
fn an_image_is_not_tried_again_by_those_who_follow_a_process_that_died_on_it() {
    if let Some(dir) = child_folder() {
        let _unmended = image::load(&OsDisk, &dir, Token(1), true).unwrap();
        std::process::exit(0);
    }
    let dir = saved_words();
    drop(Object::<Words>::adopt(
        image::load(&OsDisk, dir.path(), Token(1), true).unwrap(),
    ));
    image::survived(&OsDisk, dir.path(), Token(1));
    rerun_in_child(dir.path());
    image::keep_only(&OsDisk, dir.path(), Some(Token(1))).unwrap();
    assert!(matches!(refusal(dir.path()), Error::DiedLoading));
}

#[test]
fn a_folder_may_be_missing_a_file_or_full_of_garbage() {
    let parent = TempDir::new().unwrap();
    let dir = parent.path().join("images");
    assert!(matches!(refusal(&dir), Error::Missing(_)));
    image::keep_only(&OsDisk, &dir, Some(Token(1))).unwrap();
    fs::write(&dir, "a file").unwrap();
    let object = Object::new(words);
    object.save(&dir, 1);
    fs::create_dir_all(dir.join("junk/more")).unwrap();
    fs::rename(
        dir.join("0000000000000001.index"),
        dir.join("0000000000000002.index"),
    )
    .unwrap();
    assert!(matches!(verify(&dir, 2), Err(Error::Damaged { .. })));
    let written = object.save(&dir, 3);
    image::keep_only(&OsDisk, &dir, Some(Token(3))).unwrap();
    assert_eq!(
        (files(&dir).len(), disk_use(&dir)),
        (2, written.bytes_written)
    );
}

#[test]
fn a_failed_write_leaves_the_previous_image_and_no_pack() {
    let dir = TempDir::new().unwrap();
    let mut object = Object::new(|| vec![1_u8; MB]);
    let first = object.save(dir.path(), 1);
    object.state.fill(2);
    fs::create_dir(dir.path().join("0000000000000002.index")).unwrap();
    let failed = object
        .begin()
        .write(&OsDisk, dir.path(), Token(2), Some(Token(1)));
    assert!(matches!(failed, Err(Error::Io { .. })));
    assert_eq!(
        (disk_use(dir.path()), verify(dir.path(), 1).unwrap()),
        (first.bytes_written, first.size)
    );
}

#[test]
fn damage_met_while_compacting_fails_one_image_and_not_the_next() {
    let dir = TempDir::new().unwrap();
    let mut object = Object::new(|| vec![1_u8; MB]);
    object.save(dir.path(), 1);
    let pack = dir.path().join("0000000000000001.0.pages");
    fs::write(&pack, vec![3; pack.metadata().unwrap().len() as usize]).unwrap();
    object.state[..MB / 2].fill(2);
    let attempt = |token| {
        object
            .begin()
            .write(&OsDisk, dir.path(), Token(token), Some(Token(1)))
    };
    assert!(matches!(attempt(2), Err(Error::Damaged { .. })));
    assert_eq!(attempt(3).unwrap().size, verify(dir.path(), 3).unwrap());
}
