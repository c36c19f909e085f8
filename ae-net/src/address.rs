//! Where a socket listens or connects.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use socket2::SockAddr;

/// A TCP address, v4 or v6, or the path of a Unix socket.
///
/// There are no host names, because looking one up blocks. Resolve it before the loop runs, or on
/// another thread.
///
/// ```
/// use ae_net::Address;
///
/// assert_eq!("127.0.0.1:80".parse::<Address>()?, Address::from(([127, 0, 0, 1], 80)));
/// assert_eq!("./app.sock".parse::<Address>()?, Address::Unix("./app.sock".into()));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Address {
    /// An IP address and a port.
    Tcp(SocketAddr),
    /// A path. It is empty for a socket that has none, as most clients' do not.
    Unix(PathBuf),
}

impl Address {
    /// The IP address and port, if this is TCP.
    pub fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Address::Tcp(address) => Some(*address),
            Address::Unix(_) => None,
        }
    }

    pub(crate) fn to_system(&self) -> io::Result<SockAddr> {
        match self {
            Address::Tcp(address) => Ok((*address).into()),
            // The kernel would stop at the zero, and so reach another file. One at the very start
            // is Linux's mark of an abstract name.
            Address::Unix(path)
                if path.as_os_str().as_bytes().iter().position(|&b| b == 0) > Some(0) =>
            {
                Err(io::Error::new(io::ErrorKind::InvalidInput, "a path cannot hold a zero byte"))
            }
            Address::Unix(path) => SockAddr::unix(path),
        }
    }

    pub(crate) fn from_system(address: SockAddr) -> Address {
        let path = || Address::Unix(address.as_pathname().unwrap_or(Path::new("")).to_owned());
        address.as_socket().map_or_else(path, Address::Tcp)
    }

    /// Says what could not be done here. `action` completes "cannot ...".
    pub(crate) fn explain(&self, action: &str, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot {action} {self}: {error}"))
    }
}

/// `IP:PORT`, `[IPv6]:PORT`, or a path with a `/` in it.
impl FromStr for Address {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Address> {
        if text.contains('/') {
            return Ok(Address::Unix(text.into()));
        }
        text.parse().map(Address::Tcp).map_err(|_| {
            let forms =
                "write IP:PORT, [IPv6]:PORT or a path with a slash; names are not looked up";
            io::Error::new(io::ErrorKind::InvalidInput, format!("{text:?} is no address: {forms}"))
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Tcp(address) => address.fmt(f),
            Address::Unix(path) => path.display().fmt(f),
        }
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
    fn a_path_is_not_cut_short_at_a_zero_byte() {
        let convert = |path: &str| Address::Unix(path.into()).to_system();
        assert_eq!(convert("./app\0.sock").unwrap_err().kind(), io::ErrorKind::InvalidInput);
        assert!(convert("./app.sock").is_ok() && convert("\0abstract\0name").is_ok());
    }
}
