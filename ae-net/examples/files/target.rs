//! Reading the target of a request, and the name of a host.

use std::net::Ipv6Addr;

use crate::response::Status;

/// Returns the path and the query of `/path?query` or of `http://host/path?query`.
pub(crate) fn split(target: &str) -> Result<(&str, &str), Status> {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    // Browsers send `|`, `[` and the like unencoded, so those pass. They never send a fragment, and
    // they would take a backslash in a redirect for a slash.
    if target.contains('#') || path.contains('\\') {
        return Err(Status::BAD_REQUEST);
    }
    if path.starts_with('/') {
        return Ok((path, query));
    }
    let (scheme, rest) = path.split_once("://").ok_or(Status::BAD_REQUEST)?;
    let (authority, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
    if host(authority).is_none_or(str::is_empty) {
        return Err(Status::BAD_REQUEST);
    }
    match &*scheme.to_ascii_lowercase() {
        // A gateway that ends TLS in front of this server passes an `https` target on in the clear.
        "http" | "https" => Ok((path, query)),
        _ => Err(Status::BAD_REQUEST),
    }
}

/// Returns the host of `host` or `host:port`, which may be empty, or `None` if that is malformed.
pub(crate) fn host(authority: &str) -> Option<&str> {
    let is_port = |port: &str| port.bytes().all(|byte| byte.is_ascii_digit());
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if is_port(port) => host,
        _ => authority,
    };
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~!$&'()*+,;=%".contains(&byte);
    let is_valid = match host.strip_prefix('[') {
        Some(literal) => literal.strip_suffix(']')?.parse::<Ipv6Addr>().is_ok(),
        None => host.bytes().all(is_in_name) && percent_decode(host).is_some(),
    };
    is_valid.then_some(host)
}

pub(crate) fn percent_decode(text: &str) -> Option<Vec<u8>> {
    let (mut bytes, mut decoded) = (text.bytes(), Vec::with_capacity(text.len()));
    while let Some(byte) = bytes.next() {
        let mut digit = || char::from(bytes.next()?).to_digit(16);
        decoded.push(if byte == b'%' { (digit()? * 16 + digit()?) as u8 } else { byte });
    }
    Some(decoded)
}
