//! Turning a host name into the addresses to try.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use nix::errno::Errno;

pub(crate) type Resolve = dyn Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync;
pub(crate) type Resolver = Arc<Resolve>;

pub(crate) fn system_resolver(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Errno::clear();
    match (host, port).to_socket_addrs() {
        Ok(addresses) => Ok(addresses.collect()),
        Err(error) if error.raw_os_error().is_none() => Err(match Errno::last() {
            // If glibc has yet to read its configuration and cannot open it, it answers that the
            // name is unknown. Only `errno` has the cause.
            shortage @ (Errno::EMFILE | Errno::ENFILE) => shortage.into(),
            // The errors of `getaddrinfo` have no kind that a program could match.
            _ => io::Error::new(io::ErrorKind::NotFound, error),
        }),
        Err(error) => Err(error),
    }
}

/// Looks up `host`, which blocks, and returns at least one address or an error. The addresses
/// alternate between the families, starting with the resolver's first choice, so that one broken
/// family delays only every other attempt (RFC 8305).
pub(crate) fn look_up(
    resolver: &Resolver,
    host: &str,
    port: u16,
) -> io::Result<VecDeque<SocketAddr>> {
    let explain =
        |error: io::Error| io::Error::new(error.kind(), format!("cannot look up {host}: {error}"));
    let found = resolver(host, port).map_err(explain)?;
    let no_address = || explain(io::Error::new(io::ErrorKind::NotFound, "it has no address"));
    let first_is_v6 = found.first().ok_or_else(no_address)?.is_ipv6();
    let (mut preferred, mut other): (VecDeque<_>, VecDeque<_>) =
        found.into_iter().partition(|address| address.is_ipv6() == first_is_v6);
    let mut ordered = VecDeque::new();
    while !preferred.is_empty() || !other.is_empty() {
        ordered.extend(preferred.pop_front().into_iter().chain(other.pop_front()));
    }
    Ok(ordered)
}

#[test]
fn the_families_alternate_from_the_first() {
    let parse =
        |text: &str| text.split(' ').map(|one| one.parse().unwrap()).collect::<Vec<SocketAddr>>();
    let resolver: Resolver = Arc::new(move |_, _| Ok(parse("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4")));
    assert_eq!(
        look_up(&resolver, "host", 0).unwrap(),
        parse("[::1]:1 127.0.0.1:4 [::1]:2 [::1]:3")
    );
}
