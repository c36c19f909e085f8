//! Reading the head of a request.

use crate::response::{Persistence, Status};

/// The most bytes in a head, with its request line and its blank line.
const MAX_HEAD: usize = 8 << 10;
const MAX_HEADERS: usize = 64;

/// A `GET` or a `HEAD` that has no body.
pub(crate) struct Request<'a> {
    /// How many bytes of the input the request took.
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
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let length = match head.parse(&input[..input.len().min(MAX_HEAD)]) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) if input.len() < MAX_HEAD => return Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                return Err(Status::HEAD_TOO_LARGE);
            }
            Err(_) => return Err(Status::BAD_REQUEST),
        };
        let wants_body = match head.method {
            Some("GET") => true,
            Some("HEAD") => false,
            _ => return Err(Status::METHOD_NOT_ALLOWED),
        };

        let values = |name: &'static str| {
            let named = head.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
            named.map(|header| header.value)
        };
        // Refuse a request with a body, because the unread body would be parsed as the next
        // request.
        let has_body = values("transfer-encoding").next().is_some()
            || values("content-length").any(|length| length != b"0");
        let (is_http_1_0, hosts) = (head.version == Some(0), values("host").count());
        if has_body || hosts > 1 || (hosts == 0 && !is_http_1_0) {
            return Err(Status::BAD_REQUEST);
        }

        let asks = |option: &[u8]| {
            let mut options =
                values("connection").flat_map(|list| list.split(|&byte| byte == b','));
            options.any(|given| given.trim_ascii().eq_ignore_ascii_case(option))
        };
        let closes = asks(b"close") || (is_http_1_0 && !asks(b"keep-alive"));
        let persistence = if closes { Persistence::Close } else { Persistence::KeepAlive };
        let (path, query) = head.path.and_then(split_target).ok_or(Status::BAD_REQUEST)?;
        Ok(Some(Request { length, path, query, wants_body, persistence }))
    }
}

/// Returns the path and the query of `/path?query` or of `http://host/path?query`.
fn split_target(target: &str) -> Option<(&str, &str)> {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    if path.starts_with('/') {
        return Some((path, query));
    }
    let (_, rest) =
        path.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("http"))?;
    Some((rest.find('/').map_or("/", |slash| &rest[slash..]), query))
}
