//! What a connection asks in each protocol, and what it must get back.

use anyhow::{Context, Result, ensure};

use super::message::Message;
use super::payload::payload;

/// The longest head that an HTTP reply may have.
const LONGEST_HEAD: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) enum Protocol {
    /// The payload comes back as it is.
    Echo,
    /// Redis's protocol. A connection sets its own key to a new payload and gets it, by turns.
    Resp,
    /// `GET /file` with keep-alive. The file holds the payload whose serial number is 0.
    Http,
}

impl Protocol {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Echo => "echo",
            Self::Resp => "resp",
            Self::Http => "http",
        }
    }

    pub(super) fn named(name: &str) -> Result<Self> {
        let found = [Self::Echo, Self::Resp, Self::Http].into_iter().find(|one| one.name() == name);
        found.with_context(|| format!("no protocol is called {name}"))
    }
}

/// The exchanges of one connection, one after the other.
pub(super) struct Script {
    protocol: Protocol,
    size: usize,
    /// What comes before the value in a SET, the whole of a GET, and what comes before the value in
    /// its reply. They last as long as the worker.
    resp: [&'static [u8]; 3],
    /// The value that was set, until it has been asked for.
    stored: Option<&'static [u8]>,
}

impl Script {
    pub(super) fn new(protocol: Protocol, size: usize, connection: usize) -> Self {
        let key = format!("$10\r\nkey:{connection:06}\r\n");
        let resp = [
            format!("*3\r\n$3\r\nSET\r\n{key}${size}\r\n"),
            format!("*2\r\n$3\r\nGET\r\n{key}"),
            format!("${size}\r\n"),
        ];
        Self { protocol, size, resp: resp.map(|text| text.leak().as_bytes()), stored: None }
    }

    /// The next request, and its reply.
    pub(super) fn next(&mut self, serial: usize) -> (Message, Reply) {
        let (fresh, [set, get, bulk]) = (payload(serial, self.size), self.resp);
        let exactly = |rest| Reply { http_head: None, rest };
        match (self.protocol, self.stored.take()) {
            (Protocol::Echo, _) => (Message::of(fresh), exactly(Message::of(fresh))),
            (Protocol::Resp, None) => {
                self.stored = Some(fresh);
                (Message([set, fresh, b"\r\n"]), exactly(Message::of(b"+OK\r\n")))
            }
            (Protocol::Resp, Some(value)) => {
                (Message::of(get), exactly(Message([bulk, value, b"\r\n"])))
            }
            (Protocol::Http, _) => (
                Message::of(b"GET /file HTTP/1.1\r\nHost: localhost\r\n\r\n"),
                Reply { http_head: Some(Vec::new()), rest: Message::of(payload(0, self.size)) },
            ),
        }
    }
}

/// What has yet to arrive. By default that is nothing.
#[derive(Default)]
pub(super) struct Reply {
    /// What has come of an HTTP head that is not yet whole. Each server has fields of its own.
    http_head: Option<Vec<u8>>,
    rest: Message,
}

impl Reply {
    pub(super) fn is_whole(&self) -> bool {
        self.rest.len() == 0
    }

    /// Verifies what one read gave.
    pub(super) fn verify(&mut self, mut bytes: &[u8]) -> Result<()> {
        while let (Some(head), [byte, rest @ ..]) = (&mut self.http_head, bytes) {
            head.push(byte.to_ascii_lowercase());
            bytes = rest;
            ensure!(head.len() <= LONGEST_HEAD, "the head of the reply does not end");
            if head.ends_with(b"\r\n\r\n") {
                let head = String::from_utf8_lossy(head);
                let length = format!("\r\ncontent-length: {}\r\n", self.rest.len());
                let is_right = head.starts_with("http/1.1 200 ") && head.contains(&length);
                ensure!(is_right, "the reply is not the file: {head:?}");
                self.http_head = None;
            }
        }
        self.rest.verify(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_get_must_give_the_value_that_was_set_last() {
        let mut script = Script::new(Protocol::Resp, 20, 0);
        let mut set_and_get = |serial| [serial, serial + 1].map(|serial| script.next(serial).1);
        let reply = |serial| [b"$20\r\n", payload(serial, 20), b"\r\n"].concat();
        let [_, mut get] = set_and_get(0);
        get.verify(&reply(0)).unwrap();
        assert!(get.is_whole());
        let [_, mut get] = set_and_get(2);
        assert!(get.verify(&reply(0)).is_err());
    }

    #[test]
    fn an_http_reply_needs_the_status_the_length_and_the_file() {
        let is_accepted = |head: &str, body: &[u8]| {
            let (_, mut reply) = Script::new(Protocol::Http, 8, 0).next(5);
            let bytes = [head.as_bytes(), body].concat();
            bytes.chunks(7).all(|chunk| reply.verify(chunk).is_ok()) && reply.is_whole()
        };
        let (head, file) = ("HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\n", payload(0, 8));
        assert!(is_accepted(head, file));
        assert!(!is_accepted(head, &file[..7]));
        assert!(!is_accepted(head, payload(1, 8)));
        assert!(!is_accepted(&head.replace("200", "404"), file));
        assert!(!is_accepted(&head.replace('8', "80"), file));
    }
}
