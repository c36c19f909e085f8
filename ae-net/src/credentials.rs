//! Who is at the other end of a Unix socket.

/// The process at the other end of a Unix socket, as of when it connected or began to listen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Credentials {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) pid: Option<u32>,
}

impl Credentials {
    /// The peer's effective user id.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// The peer's effective group id.
    pub fn gid(&self) -> u32 {
        self.gid
    }

    /// The peer's process id, which only Linux and illumos report.
    pub fn pid(&self) -> Option<u32> {
        self.pid
    }
}
