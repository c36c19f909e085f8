//! Reading the head of a request, by RFC 9112.

use httparse::Header;

use crate::response::{Persistence, Status};
use crate::target;

/// The most bytes in a head, with its request line and the empty lines before and after it.
const MAX_HEAD: usize = 8 << 10;
const MAX_HEADERS: usize = 64;

/// A `GET` or a `HEAD`.
pub(crate) struct Request<'a> {
    /// How many bytes of the input the head took.
    pub(crate) length: usize,
    /// The path, which begins with a slash and is still percent-encoded.
    pub(crate) path: &'a str,
    /// The query, which begins with a question mark or is empty.
    pub(crate) query: &'a str,
    pub(crate) wants_body: bool,
    pub(crate) persistence: Persistence,
}

impl<'a> Request<'a> {
    /// Returns the first request of `input`, `None` if its head is incomplete, or why it is
    /// refused.
    pub(crate) fn parse(input: &'a [u8]) -> Result<Option<Request<'a>>, Status> {
        let head = &input[..input.len().min(MAX_HEAD)];
        let incomplete = |status| if head.len() < MAX_HEAD { Ok(None) } else { Err(status) };

        let mut rest = head;
        while let [b'\r', b'\n', after @ ..] | [b'\n', after @ ..] = rest {
            rest = after;
        }
        let end = rest.iter().position(|&byte| byte == b'\n');
        let line = &rest[..end.unwrap_or(rest.len())];
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        // This does not wait for the end of the line, which another protocol may never send.
        if line.iter().any(u8::is_ascii_control) {
            return Err(Status::BAD_REQUEST);
        }
        let Some(end) = end else {
            return incomplete(match line {
                [] => Status::HEAD_TOO_LARGE,
                _ if line.contains(&b' ') => Status::URI_TOO_LONG,
                _ => Status::NOT_IMPLEMENTED,
            });
        };
        let (method, target, is_http_1_0) = split_line(line)?;

        let (rest, mut headers) = (&rest[end + 1..], [httparse::EMPTY_HEADER; MAX_HEADERS]);
        let (length, headers) = match httparse::parse_headers(rest, &mut headers) {
            Ok(httparse::Status::Complete((length, headers))) => {
                (head.len() - rest.len() + length, Headers(headers))
            }
            Ok(httparse::Status::Partial) => return incomplete(Status::HEAD_TOO_LARGE),
            Err(httparse::Error::TooManyHeaders) => return Err(Status::HEAD_TOO_LARGE),
            Err(_) => return Err(Status::BAD_REQUEST),
        };
        headers.check_host(is_http_1_0)?;
        let has_body = headers.has_body(is_http_1_0)?;
        let wants_body = match method {
            "GET" => true,
            "HEAD" => false,
            "POST" | "PUT" | "PATCH" | "DELETE" | "CONNECT" | "OPTIONS" | "TRACE" => {
                return Err(Status::METHOD_NOT_ALLOWED);
            }
            _ => return Err(Status::NOT_IMPLEMENTED),
        };
        let (path, query) = target::split(target)?;

        let asks = |option| headers.list("connection").any(|it| it.eq_ignore_ascii_case(option));
        // A body is not read, so it would be parsed as the next request if the connection stayed.
        let closes = has_body || asks(b"close") || (is_http_1_0 && !asks(b"keep-alive"));
        let persistence = if closes { Persistence::Close } else { Persistence::KeepAlive };
        Ok(Some(Request { length, path, query, wants_body, persistence }))
    }
}

/// Returns the method and the target of a request line, and whether its version is HTTP/1.0.
/// httparse is not used here because it reports every version but 1.0 and 1.1 as malformed.
fn split_line(line: &[u8]) -> Result<(&str, &str, bool), Status> {
    let mut words = str::from_utf8(line).map_err(|_| Status::BAD_REQUEST)?.splitn(3, ' ');
    let [method, target, version] = [(); 3].map(|()| words.next().unwrap_or(""));
    let is_in_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    if method.is_empty() || target.is_empty() || !method.bytes().all(is_in_token) {
        return Err(Status::BAD_REQUEST);
    }
    match version.strip_prefix("HTTP/").map(str::as_bytes) {
        Some(&[b'1', b'.', minor @ b'0'..=b'9']) => Ok((method, target, minor == b'0')),
        Some([b'0'..=b'9', b'.', b'0'..=b'9']) => Err(Status::VERSION_NOT_SUPPORTED),
        _ => Err(Status::BAD_REQUEST),
    }
}

struct Headers<'a>(&'a [Header<'a>]);

impl Headers<'_> {
    fn values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let named = self.0.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value)
    }

    /// Returns the comma-separated elements of all the headers of this name, empty ones included.
    fn list(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.values(name).flat_map(|list| list.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
    }

    /// Every host gets the same files, but a request still has to name one properly (section 3.2).
    fn check_host(&self, is_http_1_0: bool) -> Result<(), Status> {
        let mut hosts = self.values("host");
        let is_valid = match (hosts.next(), hosts.next()) {
            (Some(host), None) => str::from_utf8(host).ok().and_then(target::host).is_some(),
            (None, _) => is_http_1_0,
            _ => false,
        };
        if is_valid { Ok(()) } else { Err(Status::BAD_REQUEST) }
    }

    /// Returns whether a body follows. It fails if the body's length is in doubt (section 6.3).
    fn has_body(&self, is_http_1_0: bool) -> Result<bool, Status> {
        let mut lengths = self.list("content-length");
        let length = lengths.next();
        if self.values("transfer-encoding").next().is_some() {
            let is_chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
            let codings = self.list("transfer-encoding").filter(|coding| !coding.is_empty());
            return match &codings.map(is_chunked).collect::<Vec<_>>()[..] {
                _ if is_http_1_0 || length.is_some() => Err(Status::BAD_REQUEST),
                [true] => Ok(true),
                [others @ .., true] if !others.contains(&true) => Err(Status::NOT_IMPLEMENTED),
                _ => Err(Status::BAD_REQUEST),
            };
        }
        let Some(length) = length else { return Ok(false) };
        let is_number = !length.is_empty() && length.iter().all(u8::is_ascii_digit);
        if !is_number || lengths.any(|other| other != length) {
            return Err(Status::BAD_REQUEST);
        }
        Ok(length.iter().any(|&digit| digit != b'0'))
    }
}
