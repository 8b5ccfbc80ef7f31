//! The tokens of the format and their bytes. No other module knows a byte value.
//!
//! Writing always picks the shortest form. Parsing accepts any MessagePack form of a token.

use rmp::Marker;

use super::{Error, Result};

/// The start of a value, or a mark between values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Head {
    None,
    Unit,
    /// Precedes a `None` or a unit once for each `Some` around it. Other values need no mark.
    Some,
    /// Closes a sequence or map that has no count.
    End,
    Bool(bool),
    Uint(u64),
    Int(i64),
    F32(f32),
    F64(f64),
    Seq(Option<u32>),
    Map(Option<u32>),
    /// Followed by this many bytes.
    Blob(Blob, u64),
}

/// What a run of raw bytes means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blob {
    Str,
    /// What serde calls bytes.
    Bytes,
    /// What serde calls a sequence of `u8`. Serde's buffer for flattened and tagged types does not
    /// take one for the other, so they must stay apart.
    Packed,
    U128,
    I128,
}

/// No head takes more bytes than this.
pub(super) const LONGEST_HEAD: usize = 10;

const EXT_MARK: u8 = 0;
const EXT_PACKED: u8 = 1;
const EXT_U128: u8 = 2;
const EXT_I128: u8 = 3;
const EXT_LONG_STR: u8 = 4;
const EXT_LONG_BYTES: u8 = 5;
const EXT_LONG_PACKED: u8 = 6;

const fn mark(code: u8) -> [u8; 3] {
    [Marker::FixExt1.to_u8(), EXT_MARK, code]
}

pub(super) const NONE: [u8; 1] = [Marker::Null.to_u8()];
const UNIT: [u8; 3] = mark(0);
pub(super) const SOME: [u8; 3] = mark(1);
const OPEN_SEQ: [u8; 3] = mark(2);
const OPEN_MAP: [u8; 3] = mark(3);
pub(super) const END: [u8; 3] = mark(4);

/// Appends the bytes of `head`. Callers pass a constant variant, so inlining removes the match.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn write(out: &mut Vec<u8>, head: Head) {
    match head {
        Head::None => out.extend_from_slice(&NONE),
        Head::Unit => out.extend_from_slice(&UNIT),
        Head::Some => out.extend_from_slice(&SOME),
        Head::End => out.extend_from_slice(&END),
        Head::Bool(true) => put(out, Marker::True, []),
        Head::Bool(false) => put(out, Marker::False, []),
        Head::Uint(n) => write_uint(out, n),
        Head::Int(n) => write_int(out, n),
        Head::F32(x) => put(out, Marker::F32, x.to_be_bytes()),
        Head::F64(x) => put(out, Marker::F64, x.to_be_bytes()),
        Head::Seq(None) => out.extend_from_slice(&OPEN_SEQ),
        Head::Map(None) => out.extend_from_slice(&OPEN_MAP),
        Head::Seq(Some(n @ 0..16)) => put(out, Marker::FixArray(n as u8), []),
        Head::Map(Some(n @ 0..16)) => put(out, Marker::FixMap(n as u8), []),
        Head::Seq(Some(n)) => write_count(out, n, Marker::Array16, Marker::Array32),
        Head::Map(Some(n)) => write_count(out, n, Marker::Map16, Marker::Map32),
        Head::Blob(Blob::Str, n @ 0..32) => put(out, Marker::FixStr(n as u8), []),
        Head::Blob(Blob::Str, n @ 0..0x100) => {
            out.extend_from_slice(&[Marker::Str8.to_u8(), n as u8]);
        }
        Head::Blob(Blob::Packed, n @ 0..0x100) => {
            out.extend_from_slice(&[Marker::Ext8.to_u8(), n as u8, EXT_PACKED]);
        }
        Head::Blob(kind, len) => write_blob_head(out, kind, len),
    }
}

#[inline]
fn put<const N: usize>(out: &mut Vec<u8>, marker: Marker, data: [u8; N]) {
    out.push(marker.to_u8());
    if N > 0 {
        out.extend_from_slice(&data);
    }
}

#[inline]
fn write_uint(out: &mut Vec<u8>, n: u64) {
    match n {
        0..0x80 => put(out, Marker::FixPos(n as u8), []),
        0x80..0x100 => put(out, Marker::U8, [n as u8]),
        0x100..0x1_0000 => put(out, Marker::U16, (n as u16).to_be_bytes()),
        0x1_0000..0x1_0000_0000 => put(out, Marker::U32, (n as u32).to_be_bytes()),
        _ => put(out, Marker::U64, n.to_be_bytes()),
    }
}

#[inline]
fn write_int(out: &mut Vec<u8>, n: i64) {
    match n {
        0.. => write_uint(out, n as u64),
        -0x20..0 => put(out, Marker::FixNeg(n as i8), []),
        -0x80..-0x20 => put(out, Marker::I8, [n as u8]),
        -0x8000..-0x80 => put(out, Marker::I16, (n as i16).to_be_bytes()),
        -0x8000_0000..-0x8000 => put(out, Marker::I32, (n as i32).to_be_bytes()),
        _ => put(out, Marker::I64, n.to_be_bytes()),
    }
}

#[inline]
fn write_count(out: &mut Vec<u8>, n: u32, short: Marker, long: Marker) {
    match u16::try_from(n) {
        Ok(n) => put(out, short, n.to_be_bytes()),
        Err(_) => put(out, long, n.to_be_bytes()),
    }
}

#[inline]
fn write_blob_head(out: &mut Vec<u8>, kind: Blob, len: u64) {
    use Marker::*;
    let ([tiny, short, long], beyond_u32) = match kind {
        Blob::Str => ([Str8, Str16, Str32], EXT_LONG_STR),
        Blob::Bytes => ([Bin8, Bin16, Bin32], EXT_LONG_BYTES),
        Blob::Packed => ([Ext8, Ext16, Ext32], EXT_LONG_PACKED),
        Blob::U128 => return put(out, FixExt16, [EXT_U128]),
        Blob::I128 => return put(out, FixExt16, [EXT_I128]),
    };
    match u32::try_from(len) {
        Ok(len @ 0..0x100) => put(out, tiny, [len as u8]),
        Ok(len) => write_count(out, len, short, long),
        Err(_) => {
            put(out, FixExt8, [beyond_u32]);
            return out.extend_from_slice(&len.to_be_bytes());
        }
    }
    if kind == Blob::Packed {
        out.push(EXT_PACKED);
    }
}

/// Parses the head at the start of `input` and moves `input` past it.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn parse(input: &mut &[u8]) -> Result<Head> {
    macro_rules! next {
        ($number:ty) => {
            <$number>::from_be_bytes(take(input)?)
        };
    }
    Ok(match Marker::from_u8(next!(u8)) {
        Marker::Null => Head::None,
        Marker::False => Head::Bool(false),
        Marker::True => Head::Bool(true),
        Marker::FixPos(n) => Head::Uint(n.into()),
        Marker::U8 => Head::Uint(next!(u8).into()),
        Marker::U16 => Head::Uint(next!(u16).into()),
        Marker::U32 => Head::Uint(next!(u32).into()),
        Marker::U64 => Head::Uint(next!(u64)),
        Marker::FixNeg(n) => Head::Int(n.into()),
        Marker::I8 => Head::Int(next!(i8).into()),
        Marker::I16 => Head::Int(next!(i16).into()),
        Marker::I32 => Head::Int(next!(i32).into()),
        Marker::I64 => Head::Int(next!(i64)),
        Marker::F32 => Head::F32(next!(f32)),
        Marker::F64 => Head::F64(next!(f64)),
        Marker::FixArray(n) => Head::Seq(Some(n.into())),
        Marker::Array16 => Head::Seq(Some(next!(u16).into())),
        Marker::Array32 => Head::Seq(Some(next!(u32))),
        Marker::FixMap(n) => Head::Map(Some(n.into())),
        Marker::Map16 => Head::Map(Some(next!(u16).into())),
        Marker::Map32 => Head::Map(Some(next!(u32))),
        Marker::FixStr(n) => Head::Blob(Blob::Str, n.into()),
        Marker::Str8 => Head::Blob(Blob::Str, next!(u8).into()),
        Marker::Str16 => Head::Blob(Blob::Str, next!(u16).into()),
        Marker::Str32 => Head::Blob(Blob::Str, next!(u32).into()),
        Marker::Bin8 => Head::Blob(Blob::Bytes, next!(u8).into()),
        Marker::Bin16 => Head::Blob(Blob::Bytes, next!(u16).into()),
        Marker::Bin32 => Head::Blob(Blob::Bytes, next!(u32).into()),
        Marker::FixExt1 => parse_extension(1, input)?,
        Marker::FixExt2 => parse_extension(2, input)?,
        Marker::FixExt4 => parse_extension(4, input)?,
        Marker::FixExt8 => parse_extension(8, input)?,
        Marker::FixExt16 => parse_extension(16, input)?,
        Marker::Ext8 => parse_extension(next!(u8).into(), input)?,
        Marker::Ext16 => parse_extension(next!(u16).into(), input)?,
        Marker::Ext32 => parse_extension(next!(u32).into(), input)?,
        Marker::Reserved => return Err(Error::invalid("no value starts with the byte 0xc1")),
    })
}

/// Parsers for the commonest heads, each giving a number and the size of the head. They keep the
/// hot path in registers, and leave whatever they do not know to [`parse`].
pub(super) mod quick {
    use super::{EXT_PACKED, Marker};

    const U8: u8 = Marker::U8.to_u8();
    const U16: u8 = Marker::U16.to_u8();
    const U32: u8 = Marker::U32.to_u8();
    const U64: u8 = Marker::U64.to_u8();
    const FIRST_STR: u8 = Marker::FixStr(0).to_u8();
    const LAST_STR: u8 = Marker::FixStr(31).to_u8();
    const STR8: u8 = Marker::Str8.to_u8();
    const STR16: u8 = Marker::Str16.to_u8();
    const EXT8: u8 = Marker::Ext8.to_u8();
    const EXT16: u8 = Marker::Ext16.to_u8();

    #[inline]
    pub fn uint(input: &[u8]) -> Option<(u64, usize)> {
        match *input {
            [n @ 0..0x80, ..] => Some((n.into(), 1)),
            [U8, n, ..] => Some((n.into(), 2)),
            [U16, a, b, ..] => Some((u16::from_be_bytes([a, b]).into(), 3)),
            [U32, ref rest @ ..] => Some((u32::from_be_bytes(*rest.first_chunk()?).into(), 5)),
            [U64, ref rest @ ..] => Some((u64::from_be_bytes(*rest.first_chunk()?), 9)),
            _ => None,
        }
    }

    #[inline]
    pub fn str_len(input: &[u8]) -> Option<(u64, usize)> {
        match *input {
            [marker @ FIRST_STR..=LAST_STR, ..] => Some(((marker - FIRST_STR).into(), 1)),
            [STR8, len, ..] => Some((len.into(), 2)),
            [STR16, a, b, ..] => Some((u16::from_be_bytes([a, b]).into(), 3)),
            _ => None,
        }
    }

    #[inline]
    pub fn packed_len(input: &[u8]) -> Option<(u64, usize)> {
        match *input {
            [EXT8, len, EXT_PACKED, ..] => Some((len.into(), 3)),
            [EXT16, a, b, EXT_PACKED, ..] => Some((u16::from_be_bytes([a, b]).into(), 4)),
            _ => None,
        }
    }
}

#[inline]
fn parse_extension(len: u64, input: &mut &[u8]) -> Result<Head> {
    let [code] = take(input)?;
    let mut long = |kind| Ok(Head::Blob(kind, u64::from_be_bytes(take(input)?)));
    match (code, len) {
        (EXT_PACKED, _) => Ok(Head::Blob(Blob::Packed, len)),
        (EXT_U128, 16) => Ok(Head::Blob(Blob::U128, len)),
        (EXT_I128, 16) => Ok(Head::Blob(Blob::I128, len)),
        (EXT_LONG_STR, 8) => long(Blob::Str),
        (EXT_LONG_BYTES, 8) => long(Blob::Bytes),
        (EXT_LONG_PACKED, 8) => long(Blob::Packed),
        (EXT_MARK, 1) => match mark(u8::from_be_bytes(take(input)?)) {
            UNIT => Ok(Head::Unit),
            SOME => Ok(Head::Some),
            OPEN_SEQ => Ok(Head::Seq(None)),
            OPEN_MAP => Ok(Head::Map(None)),
            END => Ok(Head::End),
            [.., code] => Err(Error::invalid(format_args!("unknown mark {code}"))),
        },
        _ => Err(Error::invalid(format_args!(
            "unknown extension {code} of {len} bytes"
        ))),
    }
}

#[inline]
fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let Some((first, rest)) = input.split_first_chunk() else {
        return Err(Error::truncated());
    };
    *input = rest;
    Ok(*first)
}

/// The bits of a [`Blob::U128`] or [`Blob::I128`].
pub(super) fn wide(bytes: &[u8]) -> Result<u128> {
    take(&mut &*bytes).map(u128::from_be_bytes)
}
