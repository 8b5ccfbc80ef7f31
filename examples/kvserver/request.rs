//! Cuts a client's bytes into requests: arrays of bulk strings, or inline lines.
//!
//! `redis-protocol` decodes the strings. It is given them one at a time, so that a request cannot
//! nest, is checked against the limits before it has arrived, and is never scanned twice.

use std::ops::Range;

use redis_protocol::resp2::decode::decode_range;
use redis_protocol::resp2::types::RangeFrame;

use super::reply::{Outcome, Reply, integer};

const MAX_LINE: usize = 64 << 10;
const MAX_WORDS: i64 = 1 << 20;
const MAX_REQUEST: usize = 128 << 20;

/// The request at the start of a connection's input, as far as it has arrived.
#[derive(Default)]
pub struct Request {
    /// How much of the input it takes up so far.
    len: usize,
    /// The words that the array has yet to deliver.
    missing: usize,
    words: Vec<Range<usize>>,
    /// The words of an inline request, without their quotes and escapes.
    inline: Vec<Vec<u8>>,
}

impl Request {
    /// Reads on in `input`, and returns whether the request is whole. After an error the place of
    /// the next request is unknown.
    pub fn advance(&mut self, input: &[u8]) -> Outcome<bool> {
        if self.len == 0 && !self.begin(input)? {
            return Ok(false);
        }
        while self.missing > 0 {
            let Some((word, len)) = bulk(&input[self.len..], MAX_REQUEST - self.len)? else {
                return Ok(false);
            };
            self.words.push(self.len + word.start..self.len + word.end);
            self.len += len;
            self.missing -= 1;
        }
        Ok(true)
    }

    fn begin(&mut self, input: &[u8]) -> Outcome<bool> {
        let is_array = input.starts_with(b"*");
        let what = match is_array {
            true => "mbulk count string",
            false => "inline request",
        };
        let Some((text, len)) = line(input, what)? else {
            return Ok(false);
        };
        if is_array {
            let count = integer(&text[1..]).filter(|&count| count <= MAX_WORDS);
            let count = count.ok_or_else(|| broken("invalid multibulk length"))?;
            self.missing = count.max(0) as usize;
        } else {
            self.inline = split(text).ok_or_else(|| broken("unbalanced quotes in request"))?;
        }
        self.len = len;
        Ok(true)
    }

    /// The words of a whole request. There may be none.
    pub fn words<'a>(&'a self, input: &'a [u8]) -> Vec<&'a [u8]> {
        let words = self.words.iter().map(|word| &input[word.clone()]);
        words.chain(self.inline.iter().map(Vec::as_slice)).collect()
    }

    /// Makes way for the next request, and returns how much input this one took up.
    pub fn finish(&mut self) -> usize {
        self.words.clear();
        self.words.shrink_to(64);
        self.inline.clear();
        std::mem::take(&mut self.len)
    }
}

fn broken(reason: &str) -> Reply {
    Reply::error_of(&[b"Protocol error: ", reason.as_bytes()])
}

/// The first line without its ending, and its length with it.
fn line<'a>(input: &'a [u8], what: &str) -> Outcome<Option<(&'a [u8], usize)>> {
    match input.iter().take(MAX_LINE).position(|&byte| byte == b'\n') {
        Some(end) => {
            let text = &input[..end];
            Ok(Some((text.strip_suffix(b"\r").unwrap_or(text), end + 1)))
        }
        None if input.len() >= MAX_LINE => Err(broken(&format!("too big {what}"))),
        None => Ok(None),
    }
}

/// Where the contents of the first bulk string are, and its whole length, which must fit in `room`.
fn bulk(input: &[u8], room: usize) -> Outcome<Option<(Range<usize>, usize)>> {
    let Some((header, len)) = line(input, "bulk count string")? else {
        return Ok(None);
    };
    let Some(digits) = header.strip_prefix(b"$") else {
        let parts: [&[u8]; 3] = [b"Protocol error: expected '$', got '", &input[..1], b"'"];
        return Err(Reply::error_of(&parts));
    };
    let invalid = || broken("invalid bulk length");
    let size = integer(digits).and_then(|size| usize::try_from(size).ok());
    let size = size.filter(|size| len + size + 2 <= room);
    let Some(frame) = input.get(..len + size.ok_or_else(invalid)? + 2) else {
        return Ok(None);
    };
    match decode_range(frame) {
        Ok(Some((RangeFrame::BulkString((start, end)), len))) => Ok(Some((start..end, len))),
        _ => Err(invalid()),
    }
}

/// The words of an inline request, or `None` if a quote is not closed at the end of a word.
fn split(mut text: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    while let rest @ [_, ..] = text.trim_ascii_start() {
        let is_plain = |byte: &&u8| !byte.is_ascii_whitespace() && !b"\"'".contains(byte);
        let mut word: Vec<u8> = rest.iter().take_while(is_plain).copied().collect();
        text = &rest[word.len()..];
        if let [mark @ (b'"' | b'\''), quoted @ ..] = text {
            text = unquote(quoted, *mark, &mut word)?;
        }
        words.push(word);
    }
    Some(words)
}

/// Adds to `word` what comes before the closing `mark`, and returns what comes after.
fn unquote<'a>(mut text: &'a [u8], mark: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, len) = match (mark, text) {
            (b'"', [b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, 4)
            }
            (b'"', [b'\\', escaped, ..]) => {
                let control = b"nrtba".iter().position(|letter| letter == escaped);
                (control.map_or(*escaped, |at| b"\n\r\t\x08\x07"[at]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, rest @ ..]) if *byte == mark => {
                let ends_word = rest.first().is_none_or(u8::is_ascii_whitespace);
                return ends_word.then_some(rest);
            }
            _ => (*text.first()?, 1),
        };
        word.push(byte);
        text = &text[len..];
    }
}
