//! TCP and Unix connections with small kernel buffers, and peers that read them to the end.

use std::io::{ErrorKind, Read};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ae_core::Mask;
use ae_net::{Address, Conn, Net};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use crate::rig::*;

/// More than the small buffers of a link hold, and less than the high mark.
pub(crate) const SOME: usize = 240_000;
/// Enough to leave a link full after its kernel has taken what it can.
pub(crate) const PLENTY: usize = 600_000;

const SMALL_BUFFER: usize = 16 << 10;
/// With a small buffer at the peer it holds [`SOME`]. Only Linux doubles the size that it is given,
/// and NetBSD refuses one above 233,016.
pub(crate) const WIDE_BUFFER: usize = 230_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Tcp,
    Unix,
}

pub(crate) const KINDS: [Kind; 2] = [Kind::Tcp, Kind::Unix];

/// How the peer's reading ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum End {
    Normal,
    Reset,
}

/// The name of a Unix socket, whose file is removed with it.
pub(crate) struct SocketFile(pub(crate) PathBuf);

impl SocketFile {
    pub(crate) fn new() -> SocketFile {
        SocketFile(std::env::temp_dir().join(format!("ae-net-link-{}", std::process::id())))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.0);
    }
}

impl Kind {
    /// What the peer sees when output is dropped. A Unix socket has no way to send a reset.
    pub(crate) fn cut(self) -> End {
        if self == Kind::Tcp { End::Reset } else { End::Normal }
    }

    /// Somewhere to listen. Keep the file for as long as clients are to connect.
    pub(crate) fn place(self) -> (Address, SocketFile) {
        let file = SocketFile::new();
        (if self == Kind::Tcp { LOCAL.into() } else { file.0.clone().into() }, file)
    }

    /// Two connected sockets that no loop knows of.
    pub(crate) fn pair(self) -> (Socket, Socket) {
        if self == Kind::Unix {
            return Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
        }
        let listener = TcpListener::bind(SocketAddr::from(LOCAL)).unwrap();
        let peer = dial_small(&listener.local_addr().unwrap().into());
        (listener.accept().unwrap().0.into(), peer)
    }
}

pub(crate) fn system_address(address: &Address) -> SockAddr {
    match address {
        Address::Unix(path) => SockAddr::unix(path).unwrap(),
        _ => address.tcp().unwrap().into(),
    }
}

/// A client that takes little before it has to read.
pub(crate) fn dial_small(address: &Address) -> Socket {
    let address = system_address(address);
    let peer = Socket::new(address.domain(), Type::STREAM, None).unwrap();
    peer.set_recv_buffer_size(SMALL_BUFFER).unwrap();
    if !address.is_unix() {
        peer.set_tcp_nodelay(true).unwrap();
        // The loopback's own segments are larger than the buffer, which would make TCP stall.
        // The BSDs refuse this size, because theirs begin smaller.
        _ = peer.set_tcp_mss(4000);
    }
    peer.connect(&address).unwrap();
    peer.set_nonblocking(true).unwrap();
    peer
}

/// Ends a peer's output, and leaves it able to [`reset`]. illumos takes no option after the end.
pub(crate) fn end_before_reset(peer: &Socket) {
    peer.set_linger(Some(Duration::ZERO)).unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
}

pub(crate) fn set_send_buffer(el: &Loop, conn: Conn, bytes: usize) {
    if let Ok(socket) = el.socket(conn) {
        SockRef::from(&socket).set_send_buffer_size(bytes).unwrap();
    }
}

pub(crate) fn narrow(el: &Loop, conn: Conn) {
    set_send_buffer(el, conn, SMALL_BUFFER);
}

/// Lets the kernel take [`SOME`] bytes that the peer does not read.
pub(crate) fn widen(el: &Loop, conn: Conn) {
    set_send_buffer(el, conn, WIDE_BUFFER);
}

/// A recorder that also notes how much was unsent at the close.
pub(crate) fn tally() -> Service {
    recorder().on_close(|el, seen, conn, reason| {
        seen.log.push("close");
        seen.unsent.push(el.unsent(conn).unwrap());
        seen.closed.push(reason);
    })
}

/// Writes the next part of a download of [`PLENTY`] bytes, and returns whether that was the last.
pub(crate) fn feed(el: &mut Loop, seen: &mut Seen, conn: Conn) -> bool {
    for chunk in pattern(PLENTY)[seen.fed..].chunks(10_000) {
        let Ok(flow) = el.write(conn, chunk) else { return false };
        seen.fed += chunk.len();
        if flow.is_full() {
            break;
        }
    }
    seen.fed == PLENTY
}

/// Answers any input with a download that is fed from `on_drained`, and then calls `finish`.
pub(crate) fn download(finish: fn(&mut Loop, Conn)) -> Service {
    let step = move |el: &mut Loop, seen: &mut Seen, conn| {
        if seen.fed < PLENTY && feed(el, seen, conn) {
            finish(el, conn);
        }
    };
    tally().marks(20_000, 80_000).on_drained(step).on_data(move |el, seen, conn, data| {
        seen.input.extend_from_slice(data);
        step(el, seen, conn);
        data.len()
    })
}

/// Reads what is there, and returns the end if that has come.
pub(crate) fn take(peer: &Socket, into: &mut Vec<u8>) -> Option<End> {
    match drain(peer, into) {
        Ok(ended) => ended.then_some(End::Normal),
        Err(error) => Some(as_reset(&error)),
    }
}

fn as_reset(error: &std::io::Error) -> End {
    let reset = matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe);
    assert!(reset, "{error}");
    End::Reset
}

/// Reads to the end without the help of a loop.
pub(crate) fn take_all(peer: &Socket) -> (Vec<u8>, End) {
    let mut heard = Vec::new();
    loop {
        match take(peer, &mut heard) {
            Some(end) => return (heard, end),
            None => _ = ae_core::wait(peer, Mask::READABLE, None).unwrap(),
        }
    }
}

/// What a slow reader got.
pub(crate) struct Sipped {
    pub(crate) heard: Vec<u8>,
    pub(crate) end: Option<End>,
    /// It was held up for so long that the timeout may rightly have passed.
    pub(crate) late: bool,
}

impl Rig {
    /// Another loop of the same variant, so that one case cannot disturb the next.
    pub(crate) fn fresh(&self) -> Rig {
        Rig::new(self.name.clone(), self.variant, crate::variants::backend(self.variant).unwrap())
    }

    /// Runs `case` on a loop of its own for TCP, and on another for Unix sockets.
    pub(crate) fn each_kind(&self, case: impl Fn(&mut Rig, Kind)) {
        for kind in KINDS {
            eprintln!("over {kind:?}");
            case(&mut self.fresh(), kind);
        }
    }

    /// An accepted connection whose kernel takes little output, and its peer. No listener is left.
    pub(crate) fn link(&mut self, kind: Kind, service: Service) -> (Conn, Socket) {
        let (place, _file) = kind.place();
        let listener = self.el.listen(place, service).unwrap();
        let peer = dial_small(&self.el.listener_address(listener).unwrap());
        let before = self.seen.opened.len();
        self.until(|seen| seen.opened.len() > before);
        self.el.close_listener(listener).unwrap();
        narrow(&self.el, self.seen.opened[before]);
        (self.seen.opened[before], peer)
    }

    /// Enough turns for the loop to act on what has happened, on any backend.
    pub(crate) fn settle(&mut self) {
        (0..3).for_each(|_| self.step());
        self.run_for(ms(2));
    }

    /// Runs the loop until `peer` has read to the end.
    pub(crate) fn hear_end(&mut self, peer: &Socket) -> (Vec<u8>, End) {
        let mut heard = Vec::new();
        loop {
            match take(peer, &mut heard) {
                Some(end) => return (heard, end),
                None => self.turn_for(peer, Mask::READABLE),
            }
        }
    }

    /// Requires that `peer` reads `len` bytes of the pattern, and then a normal end.
    #[track_caller]
    pub(crate) fn assert_whole(&mut self, peer: &Socket, len: usize) {
        let (heard, end) = self.hear_end(peer);
        assert_eq!((heard.len(), end), (len, End::Normal));
        assert!(heard == pattern(len));
    }

    /// Reads `len` bytes steadily, so that [`SOME`] take more than twice `timeout`. Before each
    /// read the peer says `chatter`.
    pub(crate) fn sip(
        &mut self,
        mut peer: &Socket,
        len: usize,
        timeout: Duration,
        chatter: &[u8],
    ) -> Sipped {
        let (mut heard, mut end, mut late) = (Vec::new(), None, false);
        let mut starts = Vec::new();
        while heard.len() < len && end.is_none() {
            let start = Instant::now();
            self.run_for(timeout / 5);
            if !chatter.is_empty() {
                end = peer.send(chatter).err().map(|error| as_reset(&error));
            }
            let mut buffer = [0; 20_000];
            match peer.read(&mut buffer) {
                Ok(0) => end = end.or(Some(End::Normal)),
                Ok(count) => heard.extend_from_slice(&buffer[..count]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => late = true,
                Err(error) => end = Some(as_reset(&error)),
            }
            late |= start.elapsed() > timeout * 2 / 5;
            // A Unix socket's queue shrinks by whole packets, one of which can take four reads.
            starts.push(start);
            late |= starts.iter().nth_back(3).is_some_and(|first| first.elapsed() > timeout);
        }
        Sipped { heard, end, late }
    }
}
