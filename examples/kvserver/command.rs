//! Turns the words of a request into a command, with Redis's errors for those that make none.

use super::keyspace::{Condition, End, ExpireIf, Lifetime, Read, SetOptions, Write};
use super::reply::{Outcome, Reply, integer};

type Words<'a> = &'a [&'a [u8]];

const SYNTAX: Reply = Reply::error("ERR syntax error");
const NAMES: &str = "append dbsize del exists expire get hdel hget hgetall hset incr incrby llen \
                     lpop lpush lrange mget mset ping rpop rpush sadd save scard set sismember \
                     smembers srem ttl type";
/// How much of an unknown command its error quotes.
const QUOTED: usize = 128;

/// What a request asks for.
pub enum Command<'a> {
    Read(Read<'a>),
    Write(Write<'a>),
    Save,
    /// Its answer needs no data.
    Answered(Reply),
}

/// A name or an option in lower case. One too long to be any is empty.
struct Lower([u8; 16], usize);

impl Lower {
    fn new(word: &[u8]) -> Self {
        let mut lower = Self([0; 16], 0);
        if let Some(start) = lower.0.get_mut(..word.len()) {
            start.copy_from_slice(word);
            lower.0.make_ascii_lowercase();
            lower.1 = word.len();
        }
        lower
    }

    fn get(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

/// The command `name` with `args`.
pub fn parse<'a>(name: &[u8], args: Words<'a>) -> Outcome<Command<'a>> {
    let lower = Lower::new(name);
    if let Some(write) = write(lower.get(), args)? {
        return Ok(Command::Write(write));
    }
    if let Some(read) = read(lower.get(), args)? {
        return Ok(Command::Read(read));
    }
    match (lower.get(), args) {
        (b"ping", []) => Ok(Command::Answered(Reply::Status("PONG"))),
        (b"ping", [text]) => Ok(Command::Answered(Reply::bulk(Some(*text)))),
        (b"save", []) => Ok(Command::Save),
        (lower, _) if NAMES.split(' ').any(|known| known.as_bytes() == lower) => {
            let parts: [&[u8]; 3] = [b"wrong number of arguments for '", lower, b"' command"];
            Err(Reply::error_of(&parts))
        }
        _ => Err(unknown(name, args)),
    }
}

/// `None` if it is no read, or has the wrong number of arguments.
fn read<'a>(name: &[u8], args: Words<'a>) -> Outcome<Option<Read<'a>>> {
    Ok(Some(match (name, args) {
        (b"get", [key]) => Read::Get(key),
        (b"mget", [_, ..]) => Read::MGet(args),
        (b"exists", [_, ..]) => Read::Exists(args),
        (b"type", [key]) => Read::Type(key),
        (b"dbsize", []) => Read::DbSize,
        (b"ttl", [key]) => Read::Ttl(key),
        (b"lrange", [key, first, last]) => Read::LRange(key, number(first)?, number(last)?),
        (b"llen", [key]) => Read::LLen(key),
        (b"hget", [key, field]) => Read::HGet(key, field),
        (b"hgetall", [key]) => Read::HGetAll(key),
        (b"sismember", [key, member]) => Read::SIsMember(key, member),
        (b"scard", [key]) => Read::SCard(key),
        (b"smembers", [key]) => Read::SMembers(key),
        _ => return Ok(None),
    }))
}

/// `None` if it is no write, or has the wrong number of arguments.
fn write<'a>(name: &[u8], args: Words<'a>) -> Outcome<Option<Write<'a>>> {
    let [key, rest @ ..] = args else {
        return Ok(None);
    };
    let end = match name {
        [b'l', ..] => End::Left,
        _ => End::Right,
    };
    let pairs = |words: Words<'a>| words.as_chunks().0.to_vec();
    Ok(Some(match (name, rest) {
        (b"set", [value]) => Write::Set(key, value, None),
        (b"set", [value, options @ ..]) => Write::Set(key, value, Some(set_options(options)?)),
        (b"mset", _) if args.len().is_multiple_of(2) => Write::MSet(pairs(args)),
        (b"del", _) => Write::Del(args.into()),
        (b"incr", []) => Write::IncrBy(key, 1),
        (b"incrby", [amount]) => Write::IncrBy(key, number(amount)?),
        (b"append", [tail]) => Write::Append(key, tail),
        (b"expire", [seconds, options @ ..]) => {
            let conditions = expire_options(options)?;
            let millis = number(seconds)?.checked_mul(1000);
            let millis = millis.ok_or_else(|| Lifetime::invalid("expire"))?;
            Write::Expire(key, millis, conditions)
        }
        (b"lpush" | b"rpush", [_, ..]) => Write::Push(key, end, rest.into()),
        (b"lpop" | b"rpop", []) => Write::Pop(key, end, None),
        (b"lpop" | b"rpop", [count]) => {
            let count = integer(count).and_then(|count| count.try_into().ok());
            let error = Reply::error("ERR value is out of range, must be positive");
            Write::Pop(key, end, Some(count.ok_or(error)?))
        }
        (b"hset", [_, ..]) if rest.len().is_multiple_of(2) => Write::HSet(key, pairs(rest)),
        (b"hdel", [_, ..]) => Write::HDel(key, rest.into()),
        (b"sadd", [_, ..]) => Write::SAdd(key, rest.into()),
        (b"srem", [_, ..]) => Write::SRem(key, rest.into()),
        _ => return Ok(None),
    }))
}

fn number(word: &[u8]) -> Outcome<i64> {
    integer(word).ok_or(Reply::NOT_AN_INTEGER)
}

/// An option may be repeated, but not joined by another of its group.
fn choose<T: PartialEq>(group: &mut Option<T>, choice: T) -> Outcome<()> {
    if group.as_ref().is_some_and(|earlier| *earlier != choice) {
        return Err(SYNTAX);
    }
    *group = Some(choice);
    Ok(())
}

fn set_options(words: Words<'_>) -> Outcome<SetOptions> {
    let (mut options, mut words) = (SetOptions::default(), words.iter());
    let (mut unit, mut amount) = (None, &b""[..]);
    while let Some(word) = words.next() {
        match Lower::new(word).get() {
            b"nx" => choose(&mut options.condition, Condition::Absent)?,
            b"xx" => choose(&mut options.condition, Condition::Present)?,
            b"get" => options.get = true,
            b"keepttl" => choose(&mut unit, b"keepttl".to_vec())?,
            name @ (b"ex" | b"px" | b"exat" | b"pxat") => {
                choose(&mut unit, name.to_vec())?;
                amount = words.next().ok_or(SYNTAX)?;
            }
            _ => return Err(SYNTAX),
        }
    }
    let millis = |scale: i64| {
        let millis = number(amount)?.checked_mul(scale);
        (millis.filter(|&millis| millis > 0)).ok_or_else(|| Lifetime::invalid("set"))
    };
    options.lifetime = match unit.as_deref() {
        None => None,
        Some(b"ex") => Some(Lifetime::For(millis(1000)?)),
        Some(b"px") => Some(Lifetime::For(millis(1)?)),
        Some(b"exat") => Some(Lifetime::Until(millis(1000)?)),
        Some(b"pxat") => Some(Lifetime::Until(millis(1)?)),
        Some(_) => Some(Lifetime::Kept),
    };
    Ok(options)
}

fn expire_options(words: Words<'_>) -> Outcome<Vec<ExpireIf>> {
    let condition = |word: &&[u8]| match Lower::new(word).get() {
        b"nx" => Ok(ExpireIf::Lasting),
        b"xx" => Ok(ExpireIf::Expiring),
        b"gt" => Ok(ExpireIf::Later),
        b"lt" => Ok(ExpireIf::Sooner),
        _ => {
            let word = quote(word, usize::MAX);
            Err(Reply::error_of(&[b"Unsupported option ", word]))
        }
    };
    let all = words.iter().map(condition).collect::<Outcome<Vec<_>>>()?;
    if all.contains(&ExpireIf::Lasting) && all.iter().any(|&other| other != ExpireIf::Lasting) {
        let text = "ERR NX and XX, GT or LT options at the same time are not compatible";
        return Err(Reply::error(text));
    }
    if all.contains(&ExpireIf::Later) && all.contains(&ExpireIf::Sooner) {
        let text = "ERR GT and LT options at the same time are not compatible";
        return Err(Reply::error(text));
    }
    Ok(all)
}

/// Redis quotes a word as a C string.
fn quote(word: &[u8], limit: usize) -> &[u8] {
    let text = word.iter().take(limit).take_while(|&&byte| byte != 0);
    &word[..text.count()]
}

fn unknown(name: &[u8], args: Words<'_>) -> Reply {
    let mut quoted = Vec::new();
    for arg in args {
        let Some(room @ 1..) = QUOTED.checked_sub(quoted.len()) else {
            break;
        };
        quoted.extend([b"'", quote(arg, room), b"' "].concat());
    }
    let (name, rest) = (quote(name, QUOTED), b"', with args beginning with: ");
    Reply::error_of(&[b"unknown command '", name, rest, &quoted])
}
