//! What a command answers, and its form on the wire (RESP2).

use std::borrow::Cow;

/// The answer to one command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Status(&'static str),
    /// It is bytes because it may quote the request.
    Error(Cow<'static, [u8]>),
    Integer(i64),
    Bulk(Vec<u8>),
    Nil,
    Array(Vec<Reply>),
    NilArray,
}

/// A reply, or the error reply that cut the command short.
pub type Outcome<T = Reply> = Result<T, Reply>;

impl Reply {
    pub const OK: Self = Self::Status("OK");
    pub const NOT_AN_INTEGER: Self = Self::error("ERR value is not an integer or out of range");

    pub const fn error(text: &'static str) -> Self {
        Self::Error(Cow::Borrowed(text.as_bytes()))
    }

    /// An `ERR` made of `parts`. A line break would end the reply early, so it becomes a space.
    pub fn error_of(parts: &[&[u8]]) -> Self {
        let text = b"ERR ".iter().chain(parts.iter().copied().flatten());
        let unbroken = text.map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
        Self::Error(unbroken.collect())
    }

    pub fn count(count: usize) -> Self {
        Self::Integer(count as i64)
    }

    pub fn bulk(bytes: Option<impl Into<Vec<u8>>>) -> Self {
        bytes.map_or(Self::Nil, |bytes| Self::Bulk(bytes.into()))
    }

    pub fn bulks(items: impl IntoIterator<Item: Into<Vec<u8>>>) -> Self {
        let items = items.into_iter().map(|bytes| Self::Bulk(bytes.into()));
        Self::Array(items.collect())
    }

    /// Appends the reply to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Status(text) => line(out, b"+", text.as_bytes()),
            Self::Error(text) => line(out, b"-", text),
            Self::Integer(value) => number(out, b":", *value),
            Self::Bulk(bytes) => {
                number(out, b"$", bytes.len() as i64);
                line(out, b"", bytes);
            }
            Self::Nil => number(out, b"$", -1),
            Self::Array(items) => {
                number(out, b"*", items.len() as i64);
                items.iter().for_each(|item| item.encode(out));
            }
            Self::NilArray => number(out, b"*", -1),
        }
    }
}

impl From<pronto::Error> for Reply {
    fn from(error: pronto::Error) -> Self {
        Self::error_of(&[error.to_string().as_bytes()])
    }
}

fn line(out: &mut Vec<u8>, kind: &[u8], body: &[u8]) {
    for part in [kind, body, b"\r\n"] {
        out.extend_from_slice(part);
    }
}

fn number(out: &mut Vec<u8>, kind: &[u8], value: i64) {
    line(out, kind, itoa::Buffer::new().format(value).as_bytes());
}

/// Reads an integer as strictly as Redis: only the form in which it would be written.
pub fn integer(text: &[u8]) -> Option<i64> {
    let value = str::from_utf8(text).ok()?.parse().ok()?;
    (itoa::Buffer::new().format(value).as_bytes() == text).then_some(value)
}
