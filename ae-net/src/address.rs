//! Where a socket listens or connects.

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use nix::net::if_::if_nametoindex;
use socket2::SockAddr;

/// The longest name that DNS allows, with a final dot.
const MAX_HOST: usize = 254;

/// A TCP address, v4 or v6, a host name with a port, or the path of a Unix socket.
///
/// Any text converts with [`From`], so [`listen`](crate::Net::listen) and
/// [`connect`](crate::Net::connect) take a plain string, and return an error if it is malformed.
/// `parse` accepts only the forms that need no lookup. An IPv6 address may name its interface, as in
/// `[fe80::1%eth0]:80`, and then holds the index that the interface has at that moment.
///
/// ```
/// use ae_net::Address;
///
/// assert_eq!("127.0.0.1:80".parse::<Address>()?, Address::from(([127, 0, 0, 1], 80)));
/// assert_eq!("./app.sock".parse::<Address>()?, Address::Unix("./app.sock".into()));
/// assert_eq!(Address::from("localhost:80"), Address::Name("localhost:80".into()));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Address {
    /// An IP address and a port.
    Tcp(SocketAddr),
    /// The path of a Unix socket. It is empty for an unnamed socket, which is what most clients
    /// have. On Linux, a path that starts with a zero byte is an abstract name.
    Unix(PathBuf),
    /// `HOST:PORT`, which is looked up when it is used. A socket never reports such an address.
    Name(String),
}

impl Address {
    /// The IP address and port, if this is TCP and needs no lookup.
    pub fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Address::Tcp(address) => Some(*address),
            Address::Unix(_) | Address::Name(_) => None,
        }
    }

    /// Returns the host and the port of a `Name`, or an error if the name is malformed.
    pub(crate) fn name(&self) -> io::Result<Option<(&str, u16)>> {
        let Address::Name(text) = self else { return Ok(None) };
        if let Some(scoped) = Scoped::split(text) {
            // This tells why the text did not parse. If the interface has appeared since then, the
            // resolver is given the address.
            return scoped.address().map(|address| Some((scoped.host, address.port())));
        }
        let is_host = |host: &str| {
            (1..=MAX_HOST).contains(&host.len())
                && !host
                    .contains(|c: char| c.is_whitespace() || c.is_control() || ":/[]".contains(c))
        };
        let split = text.rsplit_once(':').filter(|(host, _)| is_host(host));
        match split.and_then(|(host, port)| Some((host, port.parse().ok()?))) {
            None => Err(invalid("write HOST:PORT, IP:PORT, [IPv6]:PORT or a path with a slash")),
            name => Ok(name),
        }
    }

    pub(crate) fn to_system(&self) -> io::Result<SockAddr> {
        let path = match self {
            Address::Tcp(address) => return Ok((*address).into()),
            Address::Unix(path) => path,
            Address::Name(_) => return Err(invalid("the name has not been looked up")),
        };
        match path.as_os_str().as_bytes() {
            // Given an empty path, Linux would bind the socket to a name that it makes up.
            [] => Err(invalid("the path is empty")),
            [0, ..] if cfg!(target_os = "linux") => SockAddr::unix(path),
            // The kernel would end the path at the zero byte, and so reach another file.
            bytes if bytes.contains(&0) => Err(invalid("a path cannot hold a zero byte")),
            _ => SockAddr::unix(path),
        }
    }

    pub(crate) fn from_system(address: SockAddr) -> Address {
        if let Some(address) = address.as_socket() {
            return Address::Tcp(address);
        }
        let bytes = match address.as_abstract_namespace() {
            Some(name) => [&[0], name].concat(),
            // OpenBSD pads the path with zeroes.
            None => {
                let path = address.as_pathname().unwrap_or(Path::new("")).as_os_str();
                path.as_bytes().iter().copied().take_while(|&byte| byte != 0).collect()
            }
        };
        Address::Unix(OsString::from_vec(bytes).into())
    }

    /// Adds this address to the message of `error`. `action` completes "cannot ...".
    pub(crate) fn explain(&self, action: &str, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot {action} {self}: {error}"))
    }
}

/// The parts of `[IPv6%INTERFACE]:PORT`. The standard library parses only an interface's index.
struct Scoped<'a> {
    /// All that is between the brackets.
    host: &'a str,
    interface: &'a str,
    unscoped: SocketAddrV6,
}

impl Scoped<'_> {
    fn split(text: &str) -> Option<Scoped<'_>> {
        let (host, port) = text.strip_prefix('[')?.rsplit_once("]:")?;
        let (ip, interface) = host.split_once('%').filter(|(_, name)| !name.is_empty())?;
        let unscoped = format!("[{ip}]:{port}").parse().ok()?;
        Some(Scoped { host, interface, unscoped })
    }

    fn address(&self) -> io::Result<SocketAddr> {
        let Scoped { interface, unscoped, .. } = *self;
        match interface.parse().or_else(|_| if_nametoindex(interface)) {
            Ok(index) => Ok(SocketAddrV6::new(*unscoped.ip(), unscoped.port(), 0, index).into()),
            // glibc needs a socket to ask the kernel, and does not tell why it got none.
            Err(_) => Err(match UnixDatagram::unbound() {
                Ok(_) => invalid(format!("there is no network interface {interface:?}")),
                Err(error) => {
                    let message = format!("cannot look up the interface {interface:?}: {error}");
                    io::Error::new(error.kind(), message)
                }
            }),
        }
    }
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

/// `IP:PORT`, `[IPv6]:PORT`, `[IPv6%INTERFACE]:PORT`, or a path with a `/` in it. A URL is refused.
impl FromStr for Address {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Address> {
        if text.split_once('/').is_some_and(|(start, _)| !start.contains(':')) {
            return Ok(Address::Unix(text.into()));
        }
        if let Some(scoped) = Scoped::split(text) {
            return scoped.address().map(Address::Tcp);
        }
        text.parse().map(Address::Tcp).map_err(|_| {
            let forms =
                "write IP:PORT, [IPv6]:PORT or a path with a slash; a host name needs `Address::from`";
            invalid(format!("{text:?} is no address: {forms}"))
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Tcp(address) => address.fmt(f),
            Address::Unix(path) => path.display().fmt(f),
            Address::Name(name) => name.fmt(f),
        }
    }
}

/// Text that [parses](Address::from_str) becomes that address, and any other a
/// [`Name`](Address::Name).
impl From<&str> for Address {
    fn from(text: &str) -> Address {
        text.parse().unwrap_or_else(|_| Address::Name(text.into()))
    }
}

impl From<&String> for Address {
    fn from(text: &String) -> Address {
        text.as_str().into()
    }
}

impl From<String> for Address {
    fn from(text: String) -> Address {
        text.as_str().into()
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Address {
        Address::Tcp(address)
    }
}

impl<I: Into<IpAddr>> From<(I, u16)> for Address {
    fn from(address: (I, u16)) -> Address {
        Address::Tcp(address.into())
    }
}

impl From<PathBuf> for Address {
    fn from(path: PathBuf) -> Address {
        Address::Unix(path)
    }
}

impl From<&Path> for Address {
    fn from(path: &Path) -> Address {
        Address::Unix(path.to_owned())
    }
}

impl From<&Address> for Address {
    fn from(address: &Address) -> Address {
        address.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_comes_back_whole_or_is_refused() {
        let round_trip = |path: &str| {
            let address = Address::Unix(path.into());
            address.to_system().map(|system| assert_eq!(Address::from_system(system), address))
        };
        round_trip("./app.sock").unwrap();
        assert_eq!(round_trip("\0abstract\0name").is_ok(), cfg!(target_os = "linux"));
        for path in ["", "./app\0.sock"] {
            assert_eq!(round_trip(path).unwrap_err().kind(), io::ErrorKind::InvalidInput);
        }
    }

    #[test]
    fn an_interface_is_given_by_name_or_by_index() {
        let name = if cfg!(target_os = "linux") { "lo" } else { "lo0" };
        let by_index = format!("[fe80::1%{}]:80", if_nametoindex(name).unwrap());
        let expected = Address::Tcp(by_index.parse().unwrap());
        for text in [format!("[fe80::1%{name}]:80"), by_index] {
            assert_eq!(text.parse::<Address>().unwrap(), expected);
            assert_eq!(Address::from(text), expected);
        }
        for form in ["[fe80::1%]:80", "[fe80::1%@]", "[fe80::1%@]:65536", "[127.0.0.1%@]:80"] {
            let text = form.replace('@', name);
            assert!(text.parse::<Address>().is_err(), "{text}");
            assert!(Address::from(&text).name().is_err(), "{text}");
        }
    }

    #[test]
    fn a_url_is_not_taken_for_a_path() {
        for text in ["tcp://127.0.0.1:80", "unix:/run/app.sock", "127.0.0.1:80/"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
        assert_eq!("./a:b".parse::<Address>().unwrap(), Address::Unix("./a:b".into()));
    }
}
