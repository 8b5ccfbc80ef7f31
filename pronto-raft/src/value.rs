//! Our own records and messages, in the codec that arguments and state use.

use pronto_codec::{ArgsReader, ArgsWriter};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Appends `value` to `bytes`.
pub fn append(value: &impl Serialize, bytes: &mut Vec<u8>) {
    ArgsWriter::new(bytes)
        .push(value)
        .expect("our records are shallow and bounded");
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(value, &mut bytes);
    bytes
}

/// The value that is all of `bytes`.
pub fn decode<T: DeserializeOwned + Serialize>(bytes: &[u8]) -> Result<T, String> {
    let mut reader = ArgsReader::new(bytes);
    let value = reader
        .take()
        .and_then(|value| reader.finish().map(|()| value));
    value.map_err(|error| error.to_string())
}
