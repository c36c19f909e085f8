//! A loop whose callbacks keep a record, and the peers' side of its connections.
//!
//! No wait here has a tick that would cover for a lost wake-up. The process's deadline ends it.

use std::io::{self, Read};
use std::net::TcpStream;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Mask, Turn};
use ae_net::{Address, Conn, Net, Reason};
use socket2::{Domain, Socket, Type};
pub(crate) use test_support::pattern;
use test_support::time::{cpu_time, sleeps};

pub(crate) use test_support::time::scaled;

pub(crate) type Loop = EventLoop<Seen, Box<dyn ApiState>>;
pub(crate) type Service = ae_net::Service<Seen, Box<dyn ApiState>>;

pub(crate) const LOCAL: ([u8; 4], u16) = ([127, 0, 0, 1], 0);
/// More than the kernel buffers for a peer that does not read.
pub(crate) const LARGE: usize = 8 << 20;
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct Seen {
    pub(crate) log: Vec<&'static str>,
    pub(crate) opened: Vec<Conn>,
    pub(crate) input: Vec<u8>,
    pub(crate) closed: Vec<Reason>,
    /// What `unsent` said in each `on_close` of a [`crate::link::tally`].
    pub(crate) unsent: Vec<u64>,
    /// Who closed and what `relayed` said, in each `on_close` of a [`crate::relay::leg`].
    pub(crate) relayed: Vec<(Conn, u64)>,
    /// How much of a download has been written.
    pub(crate) fed: usize,
}

impl Seen {
    pub(crate) fn count(&self, entry: &str) -> usize {
        self.log.iter().filter(|&&logged| logged == entry).count()
    }

    /// Logs `entry`, and returns whether that is the first time.
    pub(crate) fn first(&mut self, entry: &'static str) -> bool {
        self.log.push(entry);
        self.count(entry) == 1
    }
}

pub(crate) fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Records the open, the input and the close.
pub(crate) fn recorder() -> Service {
    crate::buffering::if_on(Service::default())
        .on_open(|_, seen, conn| {
            seen.log.push("open");
            seen.opened.push(conn);
        })
        .on_data(|_, seen, _, data| {
            seen.log.push("data");
            seen.input.extend_from_slice(data);
            data.len()
        })
        .on_close(|_, seen, _, reason| {
            seen.log.push("close");
            seen.closed.push(reason);
        })
}

pub(crate) fn echo() -> Service {
    recorder().on_data(|el, _, conn, data| {
        el.write(conn, data).unwrap();
        data.len()
    })
}

pub(crate) fn dial(address: &Address) -> Socket {
    let peer = Socket::from(TcpStream::connect(address.tcp().unwrap()).unwrap());
    peer.set_tcp_nodelay(true).unwrap();
    peer.set_nonblocking(true).unwrap();
    peer
}

pub(crate) fn say(peer: &Socket, data: &[u8]) {
    assert_eq!(peer.send(data).unwrap(), data.len());
}

pub(crate) fn reset(peer: Socket) {
    if peer.linger().unwrap() != Some(Duration::ZERO) {
        peer.set_linger(Some(Duration::ZERO)).unwrap();
    }
}

/// Reads what is there, and returns whether the end has come.
pub(crate) fn drain(mut peer: &Socket, into: &mut Vec<u8>) -> io::Result<bool> {
    match peer.read_to_end(into) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
        result => result.map(|_| true),
    }
}

/// Sends as much as fits, and returns how much that was.
pub(crate) fn stuff(peer: &Socket, data: &[u8]) -> usize {
    match peer.send(data) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
        result => result.unwrap(),
    }
}

/// Returns how many turns that took. A callback can call this too.
pub(crate) fn turn_for_a_while(el: &mut Loop, seen: &mut Seen, time: Duration) -> usize {
    let (timer, mut turns) = (el.call_after(time, |_, _| {}), 0);
    while el.timer_deadline(timer).is_ok() {
        el.turn(seen, Turn::FULL).unwrap();
        turns += 1;
    }
    turns
}

pub(crate) struct Rig {
    pub(crate) name: String,
    pub(crate) variant: &'static str,
    pub(crate) el: Loop,
    pub(crate) seen: Seen,
}

impl Rig {
    pub(crate) fn new(name: String, variant: &'static str, backend: Box<dyn ApiState>) -> Rig {
        Rig { name, variant, el: Loop::with_backend(backend), seen: Seen::default() }
    }

    pub(crate) fn turn(&mut self) {
        self.el.turn(&mut self.seen, Turn::FULL).unwrap();
    }

    /// A turn that does not sleep.
    pub(crate) fn step(&mut self) {
        self.el.call_after(Duration::ZERO, |_, _| {});
        self.turn();
    }

    pub(crate) fn until(&mut self, done: impl Fn(&Seen) -> bool) {
        while !done(&self.seen) {
            self.turn();
        }
    }

    /// Like [`until`](Self::until), but gives up after `time`. Returns whether `done` came true.
    pub(crate) fn within(&mut self, time: Duration, done: impl Fn(&Seen) -> bool) -> bool {
        let deadline = self.el.call_after(time, |_, _| {});
        while !done(&self.seen) && self.el.timer_deadline(deadline).is_ok() {
            self.turn();
        }
        _ = self.el.cancel_timer(deadline);
        done(&self.seen)
    }

    pub(crate) fn run_for(&mut self, time: Duration) -> usize {
        turn_for_a_while(&mut self.el, &mut self.seen, time)
    }

    /// Sleeps and processor time are looked at too, because a backend can spin inside one poll.
    #[track_caller]
    pub(crate) fn assert_rests(&mut self) {
        let rested = (0..5).any(|_| {
            let (cpu, slept) = (cpu_time(), sleeps());
            self.run_for(ms(40)) <= 8 && sleeps() > slept && cpu_time() - cpu < scaled(ms(5))
        });
        assert!(rested, "the loop spins");
    }

    pub(crate) fn reason(&mut self) -> Reason {
        self.until(|seen| !seen.closed.is_empty());
        self.seen.closed.remove(0)
    }

    pub(crate) fn listen(&mut self, service: Service) -> Address {
        let listener = self.el.listen(LOCAL, service).unwrap();
        self.el.listener_address(listener).unwrap()
    }

    /// An open TCP connection and its peer, with no listener left.
    pub(crate) fn tcp(&mut self, service: Service) -> (Conn, Socket) {
        let listener = self.el.listen(LOCAL, service).unwrap();
        let peer = dial(&self.el.listener_address(listener).unwrap());
        let before = self.seen.opened.len();
        self.until(|seen| seen.opened.len() > before);
        self.el.close_listener(listener).unwrap();
        (self.seen.opened[before], peer)
    }

    /// A Unix connection that opens in the next turn. What is sent on it arrives at once.
    pub(crate) fn adopt(&mut self, service: Service) -> (Conn, Socket) {
        let (own, peer) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
        peer.set_nonblocking(true).unwrap();
        (self.el.adopt(own, service).unwrap(), peer)
    }

    pub(crate) fn unix(&mut self, service: Service) -> (Conn, Socket) {
        let pair = self.adopt(service);
        self.step();
        pair
    }

    /// A turn that also ends when `peer` is ready.
    pub(crate) fn turn_for(&mut self, peer: &Socket, mask: Mask) {
        let io = self.el.add(peer.try_clone().unwrap()).unwrap();
        self.el.on_ready(io, mask, |_, _, _| {}).unwrap();
        self.turn();
        self.el.remove(io).unwrap();
    }

    /// Runs the loop until `peer` has read `len` bytes or the end.
    pub(crate) fn hear(&mut self, peer: &Socket, len: usize) -> Vec<u8> {
        let mut heard = Vec::new();
        while !drain(peer, &mut heard).unwrap() && heard.len() < len {
            self.turn_for(peer, Mask::READABLE);
        }
        heard
    }

    pub(crate) fn hear_all(&mut self, peer: &Socket) -> Vec<u8> {
        self.hear(peer, usize::MAX)
    }

    pub(crate) fn send_all(&mut self, peer: &Socket, mut data: &[u8]) {
        while !data.is_empty() {
            data = &data[stuff(peer, data)..];
            self.turn_for(peer, Mask::WRITABLE);
        }
    }
}
