//! Parses an edited Raft entry and its calls, as a follower does.
#![no_main]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((&choice, script)) = input.split_first() {
        pronto_raft::fuzzing::entry(choice, &|bytes| match choice {
            ..192 => pronto_fuzz::edit(bytes, script),
            _ => *bytes = script.to_vec(),
        });
    }
});
