//! Receives edited Raft messages, whole and a few bytes at a time.
#![no_main]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((&choice, script)) = input.split_first() {
        pronto_raft::fuzzing::frames(choice, &|bytes| match choice {
            ..192 => pronto_fuzz::edit(bytes, script),
            _ => *bytes = script.to_vec(),
        });
    }
});
