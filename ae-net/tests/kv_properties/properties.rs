//! Properties of the parser and of replay, on good, damaged and arbitrary input, and what requests
//! allocate.

use std::io::{self, Read};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::commands::{Activity, Database, Replies, Session};
use crate::heap::{HELD, most_held};
use crate::log::replay;
use crate::resp::{self, MAX_ARGUMENT, Parser, Word};

/// A request that has outlived its input.
type Request = Vec<Vec<u8>>;

/// Bytes held per byte of input. An empty argument is 6 bytes, and takes 24 in the list of words.
const PER_BYTE: usize = 8;
/// An inline word is 2 bytes, and takes 8, and 24 in a list that doubles. Its request is at most 64 KiB.
const PER_INLINE_BYTE: usize = 28;
/// Replay adds a buffer that doubles, and may look for records inside it.
const PER_LOG_BYTE: usize = PER_BYTE + 2;

/// Where the pieces of an input end.
fn ends(input: &[u8], cuts: &[Index]) -> Vec<usize> {
    let mut ends: Vec<_> = cuts.iter().map(|cut| cut.index(input.len() + 1)).collect();
    ends.push(input.len());
    ends.sort_unstable();
    ends
}

/// Where they end if each has `size` bytes.
fn even_ends(input: &[u8], size: usize) -> Vec<usize> {
    (size..input.len()).step_by(size).chain([input.len()]).collect()
}

/// Returns how much was used, or why the input was refused.
fn parse(
    input: &[u8],
    ends: &[usize],
    mut take: impl FnMut(&[Word<'_>]),
) -> Result<usize, &'static str> {
    let (mut parser, mut used) = (Parser::default(), 0);
    for &end in ends {
        let mut rest = &input[used..end];
        while let Some(request) = parser.parse(&mut rest)? {
            take(&request);
        }
        used = end - rest.len();
    }
    Ok(used)
}

fn owned(words: &[Word<'_>]) -> Request {
    words.iter().map(|word| word.to_vec()).collect()
}

fn parsed(input: &[u8], ends: &[usize]) -> (Result<usize, &'static str>, Vec<Request>) {
    let mut requests = Vec::new();
    (parse(input, ends, |request| requests.push(owned(request))), requests)
}

/// Says once after each piece that it is at the end, which is how replay sees a chunk end.
struct Pieces<'a> {
    input: &'a [u8],
    ends: &'a [usize],
    at: usize,
    paused: bool,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let end = self.ends.iter().copied().find(|&end| end > self.at);
        let Some(end) = end.filter(|_| !std::mem::take(&mut self.paused)) else { return Ok(0) };
        let len = (&self.input[self.at..end]).read(buffer)?;
        self.at += len;
        self.paused = self.at == end;
        Ok(len)
    }
}

fn replayed(input: &[u8], ends: &[usize]) -> (Result<u64, String>, Vec<Request>) {
    let mut records = Vec::new();
    let whole = replay(Pieces { input, ends, at: 0, paused: false }, |record| {
        records.push(owned(record));
        Ok(())
    });
    (whole.map_err(|error| error.to_string()), records)
}

fn encode(requests: &[Request]) -> Vec<u8> {
    let mut out = Vec::new();
    for request in requests {
        resp::array(&mut out, &request.iter().map(Vec::as_slice).collect::<Vec<_>>());
    }
    out
}

/// Any bytes, but mostly those that mean something, and headers at and past the limits.
fn noise(tokens: usize) -> impl Strategy<Value = Vec<u8>> {
    let meaningful = "*|$|\r\n|\r|\n| |\"|'|\\|\\x|0|1|9|-|a|*1\r\n|$0\r\n\r\n|*1048576\r\n|\
                      *1048577\r\n|$67108864\r\n|$67108865\r\n|99999999999999999999999";
    let meaningful: Vec<Vec<u8>> = meaningful.split('|').map(Into::into).collect();
    let token = prop_oneof![4 => select(meaningful), 1 => vec(any::<u8>(), 1)];
    vec(token, 0..tokens).prop_map(|tokens| tokens.concat())
}

fn requests() -> impl Strategy<Value = Vec<Request>> {
    vec(vec(noise(6), 0..5), 0..5)
}

/// Noise, or good requests with some stretches replaced by it.
fn input() -> impl Strategy<Value = Vec<u8>> {
    let damage = vec((any::<Index>(), 0..4_usize, noise(3)), 0..3);
    let damaged = (requests(), damage).prop_map(|(requests, damage)| {
        let mut input = encode(&requests);
        for (at, len, noise) in damage {
            let at = at.index(input.len() + 1);
            input.splice(at..input.len().min(at + len), noise);
        }
        input
    });
    prop_oneof![noise(40), damaged]
}

fn cuts() -> impl Strategy<Value = Vec<Index>> {
    vec(any::<Index>(), 0..12)
}

fn assert_memory_is_bounded(input: &[u8], ends: &[usize], per_byte: usize) {
    let held = most_held(|| parse(input, ends, |_| ()));
    assert!(held <= per_byte * input.len() + 128, "{held} bytes to parse {}", input.len());
    let held = most_held(|| replay(Pieces { input, ends, at: 0, paused: false }, |_| Ok(())));
    // The allowance is for an error, which may carry a backtrace.
    assert!(held <= PER_LOG_BYTE * input.len() + (32 << 10), "{held} to replay {}", input.len());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 512,
        rng_seed: RngSeed::Fixed(7379),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn good_requests_come_back_however_they_are_split(requests in requests(), cuts in cuts()) {
        let input = encode(&requests);
        let ends = ends(&input, &cuts);
        prop_assert_eq!(parsed(&input, &ends), (Ok(input.len()), requests.clone()));
        prop_assert_eq!(replayed(&input, &ends), (Ok(input.len() as u64), requests));
    }

    #[test]
    fn any_split_of_any_input_gives_the_same_result(input in input(), cuts in cuts()) {
        for ends in [ends(&input, &cuts), (0..=input.len()).collect()] {
            prop_assert_eq!(parsed(&input, &ends), parsed(&input, &[input.len()]));
            prop_assert_eq!(replayed(&input, &ends), replayed(&input, &[input.len()]));
        }
    }

    #[test]
    fn memory_follows_the_input_and_not_its_claims(input in input(), cuts in cuts()) {
        assert_memory_is_bounded(&input, &ends(&input, &cuts), PER_INLINE_BYTE);
    }

    #[test]
    fn what_replay_keeps_is_exactly_what_it_applied(input in input()) {
        if let (Ok(whole), records) = replayed(&input, &[input.len()]) {
            prop_assert_eq!(&input[..whole as usize], encode(&records));
        }
    }

    #[test]
    fn a_torn_log_gives_every_whole_record(records in requests(), tear in any::<Index>()) {
        let log = encode(&records);
        let log = &log[..tear.index(log.len() + 1)];
        let count = (0..=records.len()).rfind(|&n| encode(&records[..n]).len() <= log.len());
        let kept = &records[..count.unwrap()];
        let (whole, (result, applied)) = (encode(kept).len(), replayed(log, &[log.len()]));
        prop_assert_eq!(applied, kept);
        match result {
            Ok(end) => prop_assert_eq!(end, whole as u64),
            // A torn value that holds a record cannot be told from a damaged length.
            Err(_) => prop_assert!(log[whole..].windows(3).any(|bytes| bytes == b"\r\n*")),
        }
    }
}

#[test]
fn the_costliest_inputs_stay_within_the_bounds() {
    // One more than a power of two, so that the list has just doubled.
    let count = (1 << 14) + 1;
    let words = [&b"a ".repeat(count)[..], b"\n"].concat();
    assert_memory_is_bounded(&words, &[words.len()], PER_INLINE_BYTE);
    let empty = encode(&[vec![Vec::new(); count]]);
    let claim = b"*1048576\r\n$67108864\r\n";
    for input in [&empty[..], claim, &[claim, &empty[..]].concat()] {
        assert_memory_is_bounded(input, &[input.len()], PER_BYTE);
    }
}

#[test]
fn any_split_gives_the_same_result_whichever_byte_is_damaged() {
    let in_pieces = |input: &[u8], size| parsed(input, &even_ends(input, size));
    let good = b"*2\r\n$3\r\n\0\r\n\r\n$0\r\n\r\n\r\na \"\\x41\\n b\" 'c\\'' \"\"\n*0\r\n";
    let inline: [&[u8]; 4] = [b"a", b"A\n b", b"c'", b""];
    let expected: [&[&[u8]]; 4] = [&[b"\0\r\n", b""], &[], &inline, &[]];
    assert_eq!(in_pieces(good, 1).1, expected);
    for at in 0..good.len() {
        for &byte in b"*$09-\r\n\"'\\ " {
            let mut input = *good;
            input[at] = byte;
            let whole = in_pieces(&input, input.len());
            (1..input.len()).for_each(|size| assert_eq!(in_pieces(&input, size), whole));
        }
    }
}

#[test]
fn a_request_that_is_too_big_in_total_is_refused_at_the_header() {
    let mut input = b"*3\r\n".to_vec();
    (0..2).for_each(|_| resp::bulk(&mut input, &vec![0; MAX_ARGUMENT]));
    input.extend_from_slice(b"$2000000\r\n");
    let refusal = parse(&input, &even_ends(&input, 1000), |_| ());
    assert_eq!(refusal, Err("too big request (limit 129 MiB)"));
}

#[test]
fn a_torn_record_is_dropped_even_if_a_whole_argument_looks_like_a_record() {
    let log = b"*3\r\n$3\r\nSET\r\n$2\r\n*0\r\n";
    assert_eq!(replayed(log, &[log.len()]), (Ok(0), Vec::new()));
}

/// Runs a request, and returns the most memory that it took.
fn run(db: &mut Database, replies: &mut Replies, words: &[&[u8]]) -> usize {
    let mut input = Vec::new();
    resp::array(&mut input, words);
    most_held(|| {
        assert_eq!(Session::default().step(db, &Activity::default, &input, replies), input.len());
    })
}

#[test]
fn a_value_is_overwritten_in_place_and_is_not_copied_for_its_reply() {
    for (size, allowance) in [(20, 0), (400_000, 64)] {
        let (db, value) = (&mut Database::default(), vec![b'v'; size]);
        let replies = &mut Replies { encoded: Vec::with_capacity(64), large: None };
        assert!(run(db, replies, &[b"SET", b"k", &value]) > size);
        let address = |db: &mut Database| db.store.get(b"k", 0).unwrap().value.as_ptr();
        let first = address(db);
        assert_eq!(run(db, replies, &[b"SET", b"k", &value]), 0);
        assert_eq!(address(db), first);
        // The allowance is for the count of references to a shared value.
        assert!(run(db, replies, &[b"GET", b"k"]) <= allowance);
    }
}

#[test]
fn a_much_shorter_value_releases_the_allocation_of_the_old_one() {
    let mut db = Database::default();
    HELD.set((0, 0));
    db.store.set(b"k", &vec![0; 400_000], None);
    db.store.set(b"k", &vec![0; 200_000], None);
    assert!(HELD.get().0 < 201_000);
}
