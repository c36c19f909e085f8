//! Writing the head of a response.

use std::io::Write;
use std::time::SystemTime;

use httpdate::HttpDate;

/// The status code and the reason phrase of an error.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Status(&'static str);

impl Status {
    pub(crate) const BAD_REQUEST: Status = Status("400 Bad Request");
    pub(crate) const FORBIDDEN: Status = Status("403 Forbidden");
    pub(crate) const NOT_FOUND: Status = Status("404 Not Found");
    pub(crate) const METHOD_NOT_ALLOWED: Status = Status("405 Method Not Allowed");
    pub(crate) const REQUEST_TIMEOUT: Status = Status("408 Request Timeout");
    pub(crate) const URI_TOO_LONG: Status = Status("414 URI Too Long");
    pub(crate) const HEAD_TOO_LARGE: Status = Status("431 Request Header Fields Too Large");
    pub(crate) const INTERNAL_ERROR: Status = Status("500 Internal Server Error");
    pub(crate) const NOT_IMPLEMENTED: Status = Status("501 Not Implemented");
    pub(crate) const UNAVAILABLE: Status = Status("503 Service Unavailable");
    pub(crate) const VERSION_NOT_SUPPORTED: Status = Status("505 HTTP Version Not Supported");
}

/// What becomes of the connection after a response.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Persistence {
    KeepAlive,
    Close,
}

/// The kinds of response. Only `Content` has a body.
pub(crate) enum Response<'a> {
    Content { length: u64, media_type: &'static str },
    Redirect(&'a str),
    Error(Status),
}

impl Response<'_> {
    /// Replaces what is in `out` with the head.
    pub(crate) fn write_head(&self, persistence: Persistence, out: &mut Vec<u8>) {
        let (status, length, header) = match *self {
            Response::Content { length, media_type } => {
                ("200 OK", length, Some(("Content-Type", media_type)))
            }
            Response::Redirect(to) => ("301 Moved Permanently", 0, Some(("Location", to))),
            Response::Error(status) => {
                let allow =
                    (status == Status::METHOD_NOT_ALLOWED).then_some(("Allow", "GET, HEAD"));
                (status.0, 0, allow)
            }
        };
        // An HTTP/1.0 client keeps the connection only if it is told so.
        let connection = if persistence == Persistence::Close { "close" } else { "keep-alive" };
        let date = HttpDate::from(SystemTime::now());
        out.clear();
        // Writing to a vector cannot fail.
        _ = write!(out, "HTTP/1.1 {status}\r\nDate: {date}\r\nConnection: {connection}\r\n");
        if let Some((name, value)) = header {
            _ = write!(out, "{name}: {value}\r\n");
        }
        _ = write!(out, "Content-Length: {length}\r\n\r\n");
    }
}
