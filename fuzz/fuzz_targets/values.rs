//! Reads any bytes as a state, as JSON and as a call's arguments.
#![no_main]

use pronto_codec::{self as codec, ArgsReader};
use pronto_fuzz::State;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let len = bytes.len() as u64;
    _ = codec::read_state::<State>(&mut &*bytes, len, &[]);
    _ = codec::write_json(&mut &*bytes, len, &mut std::io::sink());
    _ = codec::split_args(bytes);

    let mut args = ArgsReader::new(bytes);
    _ = (|| {
        args.take::<Vec<Option<(u128, String)>>>()?;
        args.take::<&str>()?;
        args.take::<Vec<u8>>()?;
        args.take::<State>()
    })();
});
