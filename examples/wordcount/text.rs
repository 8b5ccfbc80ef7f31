//! Reads a text however it was saved.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

/// The lines of a file. A byte-order mark chooses UTF-8 or UTF-16. Invalid bytes become U+FFFD.
pub fn lines(path: &Path) -> io::Result<impl Iterator<Item = io::Result<String>>> {
    let (mut file, mut start) = (File::open(path)?, Vec::new());
    (&mut file).take(3).read_to_end(&mut start)?;
    let utf8: Box<dyn Read> = match start[..] {
        [0xff, 0xfe, ..] => Box::new(from_utf16(start[2..].chain(file), u16::from_le_bytes)?),
        [0xfe, 0xff, ..] => Box::new(from_utf16(start[2..].chain(file), u16::from_be_bytes)?),
        [0xef, 0xbb, 0xbf] => Box::new(file),
        _ => Box::new(Cursor::new(start).chain(file)),
    };
    let lines = BufReader::new(utf8).split(b'\n');
    Ok(lines.map(|line| Ok(String::from_utf8_lossy(&line?).into_owned())))
}

fn from_utf16(mut file: impl Read, unit: fn([u8; 2]) -> u16) -> io::Result<Cursor<String>> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::from_utf16_lossy(&Vec::from_iter(pairs.iter().copied().map(unit)));
    text.extend(odd_byte.iter().map(|_| char::REPLACEMENT_CHARACTER));
    Ok(Cursor::new(text))
}
