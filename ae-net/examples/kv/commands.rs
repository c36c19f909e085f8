//! The commands, answered as Redis answers them.

use ae_auto::Stats;
use bytes::Bytes;

use crate::resp::{self, Parser, Word};
use crate::store::{self, Millis, Store};

/// A value of this size is shared with its reply. A shorter one is cheaper to copy.
const LARGE: usize = 4 << 10;

/// An echo of this size is copied once and not twice, and only if the budget has room for the copy.
const LONG_ECHO: usize = 1 << 20;

/// What commands work on: the keys, and the settings that `INFO` reports.
#[derive(Default)]
pub(crate) struct Database {
    pub(crate) store: Store,
    pub(crate) backend: &'static str,
    pub(crate) port: u16,
    /// How much memory all clients may hold.
    pub(crate) budget: Option<usize>,
}

/// What `INFO` reports of the loop. It is gathered only when a client asks.
#[derive(Default)]
pub(crate) struct Activity {
    pub(crate) clients: usize,
    pub(crate) client_memory: usize,
    pub(crate) stats: Stats,
}

/// The replies to a batch of requests.
#[derive(Default)]
pub(crate) struct Replies {
    pub(crate) encoded: Vec<u8>,
    /// A large value, which ends the batch. It is sent after `encoded`, which has the value's
    /// header but not its line ending.
    pub(crate) large: Option<Bytes>,
}

/// One client's conversation, as bytes in and bytes out.
#[derive(Default)]
pub(crate) struct Session {
    parser: Parser,
    /// Set by `QUIT` and by a protocol error. The server then sends the replies and closes.
    pub(crate) ended: bool,
}

impl Session {
    /// Runs the first request of `input` and adds its reply to `replies`. Returns how many bytes it
    /// consumed, which is 0 if it needs more.
    pub(crate) fn step(
        &mut self,
        db: &mut Database,
        activity: &dyn Fn() -> Activity,
        input: &[u8],
        replies: &mut Replies,
    ) -> usize {
        let mut rest = input;
        match self.parser.parse(&mut rest) {
            Ok(None) => {}
            Ok(Some(request)) => match execute(db, activity, &request, store::now(), replies) {
                Ok(quit) => self.ended = quit,
                Err(message) => resp::error(&mut replies.encoded, &message),
            },
            Err(message) => {
                resp::error(&mut replies.encoded, &format!("Protocol error: {message}"));
                self.ended = true;
            }
        }
        if self.ended { input.len() } else { input.len() - rest.len() }
    }
}

/// Applies a record of the log.
pub(crate) fn replay(db: &mut Database, record: &[Word<'_>]) -> Result<(), String> {
    let is = |at: usize, word: &str| record[at].eq_ignore_ascii_case(word.as_bytes());
    let is_replayable = match record.len() {
        0 => false,
        5 if is(0, "set") => is(3, "pxat"),
        3 if is(0, "set") => true,
        _ => is(0, "del") || is(0, "incr") || is(0, "pexpireat"),
    };
    if !is_replayable {
        return Err("not a command that belongs in a log".into());
    }
    // Replay at time 0, when nothing has expired, because a later record may postpone a deadline.
    execute(db, &Activity::default, record, 0, &mut Replies::default()).map(drop)
}

/// Adds the reply to `replies` and returns whether the client has quit, or returns an error reply.
fn execute(
    db: &mut Database,
    activity: &dyn Fn() -> Activity,
    request: &[Word<'_>],
    now: Millis,
    replies: &mut Replies,
) -> Result<bool, String> {
    let Some((given, arguments)) = request.split_first() else { return Ok(false) };
    let (store, out, mut buffer) = (&mut db.store, &mut replies.encoded, Keyword::default());
    let name = lowercase(given, &mut buffer);
    match (name, arguments) {
        ("ping", []) => resp::status(out, "PONG"),
        ("ping" | "echo", [message]) if message.len() < LONG_ECHO => resp::bulk(out, message),
        ("ping" | "echo", [message]) => {
            if db.budget.is_some_and(|budget| activity().client_memory + message.len() > budget) {
                return Err("the reply does not fit in --maxmemory-clients".into());
            }
            resp::bulk_header(out, message.len());
            replies.large = Some(Bytes::copy_from_slice(message));
        }
        ("get", [key]) => match store.get(key, now) {
            Some(entry) if entry.value.len() >= LARGE => {
                resp::bulk_header(out, entry.value.len());
                replies.large = Some(entry.value.clone());
            }
            Some(entry) => resp::bulk(out, &entry.value),
            None => resp::null(out),
        },
        ("set", [key, value, options @ ..]) => {
            let (must_exist, deadline) = set_options(options, now)?;
            if must_exist.is_none_or(|must| must == store.get(key, now).is_some()) {
                store.set(key, value, deadline);
                resp::status(out, "OK");
            } else {
                resp::null(out);
            }
        }
        ("del", keys @ [_, ..]) => {
            let mut deleted = 0;
            for key in keys {
                deleted += i64::from(store.get(key, now).is_some());
                store.delete(key);
            }
            resp::integer(out, deleted);
        }
        ("incr", [key]) => {
            let (old, deadline) = match store.get(key, now) {
                Some(entry) => (integer(&entry.value)?, entry.deadline),
                None => (0, None),
            };
            let new = old.checked_add(1).ok_or("increment or decrement would overflow")?;
            store.set(key, new.to_string().as_bytes(), deadline);
            resp::integer(out, new);
        }
        ("expire" | "pexpireat", [key, time]) => {
            let (base, unit) = if name == "expire" { (now, 1000) } else { (0, 1) };
            let deadline = deadline(base, integer(time)?, unit).ok_or_else(|| bad_time(name))?;
            resp::integer(out, store.get(key, now).is_some().into());
            if deadline <= now { store.delete(key) } else { store.set_deadline(key, deadline) }
        }
        ("ttl", [key]) => match store.get(key, now).map(|entry| entry.deadline) {
            Some(Some(deadline)) => resp::integer(out, (deadline - now).saturating_add(500) / 1000),
            Some(None) => resp::integer(out, -1),
            None => resp::integer(out, -2),
        },
        ("info", sections) => resp::bulk(out, info(db, &activity(), sections).as_bytes()),
        // redis-cli asks for the commands' documentation, and accepts an empty answer.
        ("command", _) => resp::array(out, &[]),
        ("config", [verb, names @ ..]) => config(store, verb, names, out)?,
        ("quit", _) => resp::status(out, "OK"),
        (
            "ping" | "echo" | "get" | "set" | "del" | "incr" | "expire" | "pexpireat" | "ttl"
            | "config",
            _,
        ) => return Err(bad_arity(name)),
        (_, arguments) => {
            let mut message = format!("unknown command '{}', ", excerpt(given));
            message += "with args beginning with: ";
            message.extend(arguments.iter().take(8).map(|word| format!("'{}' ", excerpt(word))));
            return Err(message);
        }
    }
    Ok(name == "quit")
}

/// Returns whether the key has to exist (`XX`) or must not (`NX`), and its deadline.
fn set_options(
    options: &[Word<'_>],
    now: Millis,
) -> Result<(Option<bool>, Option<Millis>), String> {
    let (mut must_exist, mut expiry) = (None, None);
    let mut options = options.iter();
    while let Some(option) = options.next() {
        let scale = match lowercase(option, &mut Keyword::default()) {
            word @ ("nx" | "xx") if must_exist != Some(word == "nx") => {
                must_exist = Some(word == "xx");
                continue;
            }
            "ex" => (now, 1000),
            "px" => (now, 1),
            "pxat" => (0, 1),
            _ => return Err("syntax error".into()),
        };
        let time = options.next().filter(|_| expiry.is_none_or(|(other, _)| other == scale));
        expiry = Some((scale, time.ok_or("syntax error")?));
    }
    let Some(((base, unit), time)) = expiry else { return Ok((must_exist, None)) };
    let time = integer(time)?;
    let deadline = deadline(base, time, unit).filter(|_| time > 0);
    Ok((must_exist, Some(deadline.ok_or_else(|| bad_time("set"))?)))
}

/// `CONFIG GET`, for the two settings that redis-benchmark asks about.
fn config(store: &Store, verb: &[u8], names: &[Word<'_>], out: &mut Vec<u8>) -> Result<(), String> {
    if !verb.eq_ignore_ascii_case(b"get") {
        return Err(format!("unknown subcommand '{}'. Try CONFIG GET.", excerpt(verb)));
    }
    if names.is_empty() {
        return Err(bad_arity("config|get"));
    }
    let appendonly: &[u8] = if store.journal.is_some() { b"yes" } else { b"no" };
    let settings: [[&[u8]; 2]; 2] = [[b"save", b""], [b"appendonly", appendonly]];
    let asked =
        |setting| names.iter().any(|name| **name == *b"*" || name.eq_ignore_ascii_case(setting));
    let found: Vec<_> = settings.into_iter().filter(|[name, _]| asked(name)).flatten().collect();
    resp::array(out, &found);
    Ok(())
}

fn info(db: &Database, activity: &Activity, wanted: &[Word<'_>]) -> String {
    let (Database { store, backend, port, .. }, Activity { clients, client_memory, stats }) =
        (db, activity);
    let ((keys, expires), pid) = (store.counts(), std::process::id());
    let sections = [
        ("Server", format!("multiplexing_api:{backend}\r\nprocess_id:{pid}\r\ntcp_port:{port}")),
        ("Clients", format!("connected_clients:{clients}\r\nmem_clients_normal:{client_memory}")),
        ("Persistence", format!("aof_enabled:{}", u8::from(store.journal.is_some()))),
        ("Loop", loop_info(stats)),
        ("Keyspace", format!("db0:keys={keys},expires={expires}")),
    ];
    let asked = |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let all = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(asked);
    let shown = sections.iter().filter(|(name, _)| all || asked(name));
    shown.map(|(name, text)| format!("# {name}\r\n{text}\r\n")).collect::<Vec<_>>().join("\r\n")
}

fn loop_info(stats: &Stats) -> String {
    let fields = [
        ("turns", stats.turns().into()),
        ("events", stats.events().into()),
        ("timers", stats.timers().into()),
        ("asleep_usec", stats.asleep().as_micros()),
        ("busy_usec", stats.busy().as_micros()),
        ("timer_lateness_mean_usec", stats.mean_timer_lateness().as_micros()),
        ("timer_lateness_max_usec", stats.max_timer_lateness().as_micros()),
    ];
    fields.map(|(name, value)| format!("loop_{name}:{value}")).join("\r\n")
}

/// Parses an integer. Like Redis, it accepts only the canonical form: not `+1`, `01` or `-0`.
fn integer(text: &[u8]) -> Result<i64, &'static str> {
    let exact = matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    let number = excerpt(text).parse().ok().filter(|_| exact);
    number.ok_or("value is not an integer or out of range")
}

fn deadline(base: Millis, count: i64, unit: Millis) -> Option<Millis> {
    count.checked_mul(unit)?.checked_add(base)
}

/// The start of an argument, which may be huge, as text.
fn excerpt(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(&bytes[..bytes.len().min(128)])
}

/// Room for the name of any command or option.
type Keyword = [u8; 16];

/// The word in lower case, or an empty string if it cannot be a keyword.
fn lowercase<'a>(word: &[u8], buffer: &'a mut Keyword) -> &'a str {
    let Some(buffer) = buffer.get_mut(..word.len()) else { return "" };
    buffer.copy_from_slice(word);
    buffer.make_ascii_lowercase();
    str::from_utf8(buffer).unwrap_or("")
}

fn bad_arity(command: &str) -> String {
    format!("wrong number of arguments for '{command}' command")
}

fn bad_time(command: &str) -> String {
    format!("invalid expire time in '{command}' command")
}
