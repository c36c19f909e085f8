//! RESP, Redis's protocol: requests in, replies out.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::Write;
use std::mem;

use smallvec::SmallVec;

/// The longest key, value or other argument.
pub(crate) const MAX_ARGUMENT: usize = 64 << 20;
/// The most arguments in a request.
const MAX_ARGUMENTS: usize = 1 << 20;
/// The most bytes in all the arguments of a request: room for the longest key, the longest value
/// and options.
const MAX_REQUEST: usize = 129 << 20;
/// The longest request as it is sent, with the header and the line ending of each argument.
pub(crate) const MAX_ENCODED: usize = MAX_REQUEST + (MAX_ARGUMENTS + 1) * "$67108864\r\n\r\n".len();
/// The longest inline request, with its line ending.
const MAX_INLINE: usize = 64 << 10;

/// A word of a request. It borrows from the input, unless the request was inline, where quotes and
/// escapes may have to be removed.
pub(crate) type Word<'a> = Cow<'a, [u8]>;

/// A command's name and its arguments. It is empty for a blank line. Up to five words, as in
/// `SET key value EX 60`, need no allocation.
pub(crate) type Request<'a> = SmallVec<[Word<'a>; 5]>;

/// A value, `None` if more input is needed, or why the input is refused.
type Parsed<T> = Result<Option<T>, &'static str>;

/// Parses requests that arrive in pieces. A request stays in the input until it is whole, so
/// nothing is copied or allocated meanwhile. The parser keeps its place, so that the work is
/// linear.
#[derive(Default)]
pub(crate) struct Parser {
    /// How much of the request has been checked: whole arguments, or inline bytes with no line
    /// ending.
    checked: usize,
    /// How many arguments have been checked, and their size.
    arguments: usize,
    size: usize,
}

impl Parser {
    /// Takes the first request out of `input` if the request is whole. Otherwise the input of the
    /// next call must begin with the same bytes.
    pub(crate) fn parse<'a>(&mut self, input: &mut &'a [u8]) -> Parsed<Request<'a>> {
        if input.first() != Some(&b'*') {
            return self.inline(input);
        }
        let count = header(input, MAX_ARGUMENTS, "invalid multibulk length (limit 1048576)")?;
        let Some((count, mut rest)) = count else { return Ok(None) };
        self.checked = self.checked.max(input.len() - rest.len());
        while self.arguments < count {
            let next = argument(&input[self.checked..], MAX_REQUEST - self.size)?;
            let Some((argument, rest)) = next else { return Ok(None) };
            self.checked = input.len() - rest.len();
            self.arguments += 1;
            self.size += argument.len();
        }
        let mut request = Request::with_capacity(count);
        for _ in 0..count {
            let (argument, after) = argument(rest, MAX_REQUEST)?.expect("it has been checked");
            request.push(argument.into());
            rest = after;
        }
        (*self, *input) = (Parser::default(), rest);
        Ok(Some(request))
    }

    /// Where the first incomplete argument of an incomplete request begins.
    pub(crate) fn checked(&self) -> usize {
        self.checked
    }

    fn inline<'a>(&mut self, input: &mut &'a [u8]) -> Parsed<Request<'a>> {
        let window = &input[..input.len().min(MAX_INLINE)];
        let Some(found) = window[self.checked..].iter().position(|&byte| byte == b'\n') else {
            self.checked = window.len();
            let full = window.len() == MAX_INLINE;
            return if full { Err("too big inline request (limit 64 KiB)") } else { Ok(None) };
        };
        let (line, rest) = input.split_at(mem::take(&mut self.checked) + found + 1);
        *input = rest;
        words(line).map(Some).ok_or("unbalanced quotes in request")
    }
}

/// Parses a bulk string of at most `room` bytes, and returns it and what follows it.
fn argument(input: &[u8], room: usize) -> Parsed<(&[u8], &[u8])> {
    if input.first().is_some_and(|&byte| byte != b'$') {
        return Err("expected '$'");
    }
    let length = header(input, MAX_ARGUMENT, "invalid bulk length (limit 64 MiB)")?;
    let Some((length, rest)) = length else { return Ok(None) };
    if length > room {
        return Err("too big request (limit 129 MiB)");
    }
    let Some((argument, rest)) = rest.split_at_checked(length) else { return Ok(None) };
    Ok(line_end(rest, "expected CRLF after a bulk")?.map(|rest| (argument, rest)))
}

/// Parses a line such as `$5`, and returns its number and what follows the line.
fn header<'a>(input: &'a [u8], max: usize, error: &'static str) -> Parsed<(usize, &'a [u8])> {
    let mut number = 0;
    for (at, &byte) in input.iter().enumerate().skip(1) {
        if !byte.is_ascii_digit() && at > 1 {
            return Ok(line_end(&input[at..], error)?.map(|rest| (number, rest)));
        }
        // Without leading zeros, the bound on the number also bounds the line.
        if !byte.is_ascii_digit() || (at > 1 && number == 0) {
            return Err(error);
        }
        number = number * 10 + usize::from(byte - b'0');
        if number > max {
            return Err(error);
        }
    }
    Ok(None)
}

fn line_end<'a>(input: &'a [u8], error: &'static str) -> Parsed<&'a [u8]> {
    match input {
        [b'\r', b'\n', rest @ ..] => Ok(Some(rest)),
        [] | [b'\r'] => Ok(None),
        _ => Err(error),
    }
}

/// Splits an inline request at white space, except inside quotes.
fn words(mut line: &[u8]) -> Option<Request<'_>> {
    let mut words = Request::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let mut word = Vec::new();
        while let Some(&byte) = line.split_off_first().filter(|byte| !byte.is_ascii_whitespace()) {
            match byte {
                b'"' | b'\'' => line = quoted(line, byte, &mut word)?,
                _ => word.push(byte),
            }
        }
        words.push(word.into());
    }
}

/// Appends to `word` up to the closing quote, which has to end the word. Returns what follows.
fn quoted<'a>(mut line: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, length) = match (quote, line) {
            (b'"', &[b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? * 16 + hex(low)?, 4)
            }
            (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
            (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
            (b'"', [b'\\', b't', ..]) => (b'\t', 2),
            (b'"', [b'\\', b'a', ..]) => (0x07, 2),
            (b'"', [b'\\', b'b', ..]) => (0x08, 2),
            (b'"', &[b'\\', byte, ..]) | (_, &[b'\\', byte @ b'\'', ..]) => (byte, 2),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
            }
            _ => (*line.first()?, 1),
        };
        word.push(byte);
        line = &line[length..];
    }
}

fn line(out: &mut Vec<u8>, kind: char, text: impl Display) {
    write!(out, "{kind}{text}\r\n").expect("a vector takes every write");
}

pub(crate) fn status(out: &mut Vec<u8>, text: &str) {
    ["+", text, "\r\n"].iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
}

/// Writes an error reply. Line endings become spaces, because the message may quote the client.
pub(crate) fn error(out: &mut Vec<u8>, message: &str) {
    line(out, '-', format_args!("ERR {}", message.replace(['\r', '\n'], " ")));
}

pub(crate) fn integer(out: &mut Vec<u8>, number: i64) {
    line(out, ':', number);
}

pub(crate) fn null(out: &mut Vec<u8>) {
    line(out, '$', -1);
}

/// Writes the header of a bulk string. `length` bytes and a line ending have to follow.
pub(crate) fn bulk_header(out: &mut Vec<u8>, length: usize) {
    line(out, '$', length);
}

pub(crate) fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    bulk_header(out, bytes.len());
    out.reserve(bytes.len() + 2);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

pub(crate) fn array(out: &mut Vec<u8>, items: &[&[u8]]) {
    line(out, '*', items.len());
    items.iter().for_each(|item| bulk(out, item));
}
