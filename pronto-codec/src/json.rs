//! Prints a stored value as JSON without knowing its type.
//!
//! The output is valid JSON and safe to show on a terminal, whatever the value holds.

use std::fmt::{Debug, Display};
use std::io::{BufWriter, Read, Write};

use super::bytes::utf8;
use super::reader::{Reader, stray_end};
use super::source::Stream;
use super::wire::{self, Blob, Head};
use super::{BLOCK, Result};

/// Writes the value that takes the next `len` bytes of `input` to `out`, as one line of JSON.
///
/// Bytes become arrays of numbers, and floats that JSON lacks the strings `"NaN"`, `"Infinity"`
/// and `"-Infinity"`. A key that is not a string becomes a string that holds its JSON.
pub fn write_json(input: &mut dyn Read, len: u64, out: &mut dyn Write) -> Result<()> {
    let mut reader = Reader::new(Stream::new(input, len), &[], 0);
    let out = BufWriter::with_capacity(len.min(BLOCK as u64) as usize, out);
    let mut printer = Printer { out, in_key: false };
    printer.value(&mut reader)?;
    reader.source.finish()?;
    Ok(printer.out.flush()?)
}

type Input<'a, 'b> = Reader<'a, Stream<'b>>;

struct Printer<'a> {
    out: BufWriter<&'a mut dyn Write>,
    /// Whether the output goes inside the string that stands for a key.
    in_key: bool,
}

impl Printer<'_> {
    fn value(&mut self, input: &mut Input) -> Result<()> {
        let head = input.head()?;
        self.value_after(head, input)
    }

    fn value_after(&mut self, head: Head, input: &mut Input) -> Result<()> {
        match head {
            Head::None | Head::Unit => self.put("null"),
            Head::End => Err(stray_end()),
            Head::Bool(value) => self.plain(value),
            Head::Uint(value) => self.plain(value),
            Head::Int(value) => self.plain(value),
            Head::F32(value) => self.float(value),
            Head::F64(value) => self.float(value),
            Head::Some => self.items(["{\"Some\":", "}"], Some(1), input, Self::value),
            Head::Seq(count) => self.items(["[", "]"], count, input, Self::value),
            Head::Map(count) => self.items(["{", "}"], count, input, Self::entry),
            Head::Blob(kind, len) => {
                let bytes = input.blob(kind, len, false)?;
                match kind {
                    Blob::Str => self.string(utf8(&bytes)?),
                    Blob::Bytes | Blob::Packed => self.bytes(&bytes),
                    Blob::U128 => self.plain(wire::wide(&bytes)?),
                    Blob::I128 => self.plain(wire::wide(&bytes)? as i128),
                }
            }
        }
    }

    fn items(
        &mut self,
        [open, close]: [&str; 2],
        mut left: Option<u32>,
        input: &mut Input,
        item: fn(&mut Self, &mut Input) -> Result<()>,
    ) -> Result<()> {
        self.put(open)?;
        input.nested(|input| {
            let mut separator = "";
            while input.more(&mut left)? {
                self.put(std::mem::replace(&mut separator, ","))?;
                item(self, input)?;
            }
            self.put(close)
        })
    }

    fn entry(&mut self, input: &mut Input) -> Result<()> {
        let key = input.head()?;
        // Keys inside a key stay bare: quoting each level would double the backslashes each time.
        if self.in_key || matches!(key, Head::Blob(Blob::Str, _)) {
            self.value_after(key, input)?;
        } else {
            self.put("\"")?;
            self.in_key = true;
            self.value_after(key, input)?;
            self.in_key = false;
            self.put("\"")?;
        }
        self.put(":")?;
        self.value(input)
    }

    fn float<F: Into<f64> + Debug + Copy>(&mut self, value: F) -> Result<()> {
        match value.into() {
            f64::INFINITY => self.string("Infinity"),
            f64::NEG_INFINITY => self.string("-Infinity"),
            wide if wide.is_nan() => self.string("NaN"),
            _ => self.plain(format_args!("{value:?}")),
        }
    }

    fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.put("[")?;
        for (index, byte) in bytes.iter().enumerate() {
            if index > 0 {
                self.put(",")?;
            }
            self.plain(byte)?;
        }
        self.put("]")
    }

    fn string(&mut self, text: &str) -> Result<()> {
        self.put("\"")?;
        let mut done = 0;
        for (at, special) in text.char_indices().filter(|&(_, it)| needs_escape(it)) {
            self.put(&text[done..at])?;
            match special {
                '"' => self.put("\\\""),
                '\\' => self.put("\\\\"),
                '\n' => self.put("\\n"),
                '\t' => self.put("\\t"),
                _ => self.put(&format!("\\u{:04x}", u32::from(special))),
            }?;
            done = at + special.len_utf8();
        }
        self.put(&text[done..])?;
        self.put("\"")
    }

    /// Writes something that has no quote or backslash.
    fn plain(&mut self, value: impl Display) -> Result<()> {
        Ok(write!(self.out, "{value}")?)
    }

    fn put(&mut self, text: &str) -> Result<()> {
        if !self.in_key {
            return Ok(self.out.write_all(text.as_bytes())?);
        }
        for byte in text.bytes() {
            if matches!(byte, b'"' | b'\\') {
                self.out.write_all(b"\\")?;
            }
            self.out.write_all(&[byte])?;
        }
        Ok(())
    }
}

fn needs_escape(character: char) -> bool {
    matches!(character, '"' | '\\') || steers_terminal(character)
}

/// Whether it is a control, a line separator or a direction mark.
pub fn steers_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
