//! A scenario that takes a loop from creation to drop, during which any one system call may fail.
//!
//! A method of the loop may recover from the fault by itself. Otherwise it must return an error
//! that names the cause, change nothing, and succeed when it is called again. Either way the rest
//! of the scenario must run as if nothing had happened.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use ae_core::{ApiState, ErrorKind, Event, EventLoop, Io, Mask, Next, Turn};

use super::plan::Plan;
use crate::pattern;

const READ: Mask = Mask::READABLE;
const WRITE: Mask = Mask::WRITABLE;
const TIMEOUT: Duration = Duration::from_secs(10);

/// What the handlers saw in one turn.
#[derive(Debug, Default)]
struct Seen {
    ready: BTreeMap<RawFd, Mask>,
    timer: Option<Instant>,
}

type Loop<B> = EventLoop<Seen, B>;

fn record_ready<B: ApiState, T>(_: &mut Loop<B>, seen: &mut Seen, event: Event<T>) {
    *seen.ready.entry(event.io().fd()).or_default() |= event.ready();
}

#[track_caller]
fn assert_error_names_fault(plan: &Plan, injected: bool, error: &io::Error) {
    assert!(injected, "an error without a fault: {error}; {plan:?}");
    let cause = io::Error::from_raw_os_error(plan.errno);
    assert!(error.to_string().contains(&cause.to_string()), "unclear: {error}; {plan:?}");
    assert_eq!(error.kind(), cause.kind(), "{error}; {plan:?}");
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

struct Fixture<'a, B: ApiState> {
    plan: &'a Plan,
    el: Loop<B>,
}

impl<B: ApiState> Fixture<'_, B> {
    /// Runs `call`, which concerns `io`. If the injected fault makes it fail, checks the error and
    /// that nothing changed, and then runs `call` again.
    #[track_caller]
    fn step<T, R, E: Into<io::Error>>(
        &mut self,
        io: Io<T>,
        mut call: impl FnMut(&mut Loop<B>) -> Result<R, E>,
    ) -> R {
        let state = |el: &Loop<B>| (el.io_count(), el.interest(io).ok());
        let before = state(&self.el);
        let (error, injected) = match self.plan.with_faults(|| call(&mut self.el)) {
            (Ok(result), _) => return result,
            (Err(error), injected) => (error.into(), injected),
        };
        assert_error_names_fault(self.plan, injected, &error);
        assert_eq!(state(&self.el), before, "changed by {error}; {:?}", self.plan);
        match call(&mut self.el) {
            Ok(result) => result,
            Err(again) => panic!("{error}, and then {}; {:?}", again.into(), self.plan),
        }
    }

    /// Takes a turn. A turn that fails must have run no handler, and the next turn must succeed.
    #[track_caller]
    fn turn(&mut self, flags: Turn) -> Seen {
        let mut seen = Seen::default();
        if let (Err(error), injected) = self.plan.with_faults(|| self.el.turn(&mut seen, flags)) {
            assert!(error.to_string().starts_with("cannot "), "unclear: {error}");
            assert_ne!(self.plan.errno, libc::EINTR, "a signal is no error: {error}");
            assert_error_names_fault(self.plan, injected, &error.into());
            assert!(seen.ready.is_empty() && seen.timer.is_none(), "{seen:?}; {:?}", self.plan);
            self.el.turn(&mut seen, flags).expect("the turn after a failed one");
        }
        seen
    }

    /// Takes turns until exactly the descriptors in `ready` fire or, if `ready` is empty, until the
    /// loop has slept up to a timer. A few turns are allowed, since readiness may be spurious and a
    /// signal ends a sleep.
    #[track_caller]
    fn expect(&mut self, ready: &[(RawFd, Mask)]) {
        let ready = BTreeMap::from_iter(ready.iter().copied());
        let delay = if ready.is_empty() { Duration::from_micros(300) } else { TIMEOUT / 4 };
        let mut turns = Vec::new();
        while turns.len() < 4 {
            let due = Instant::now() + delay;
            let timer = self.el.add_timer(delay, |_, seen, _| {
                seen.timer = Some(Instant::now());
                Next::Stop
            });
            let seen = self.turn(Turn::FULL);
            match seen.timer {
                Some(fired) => assert!(fired >= due, "an early timer; {:?}", self.plan),
                None => self.el.cancel_timer(timer).unwrap(),
            }
            if seen.ready == ready && (seen.timer.is_some() || !ready.is_empty()) {
                return;
            }
            turns.push(seen);
        }
        panic!("expected {ready:?}, and saw {turns:?}; {:?}", self.plan);
    }

    #[track_caller]
    fn watch<T: AsFd + 'static>(&mut self, object: T, attach: bool) -> Io<T> {
        let io = self.el.add(object).unwrap();
        if attach {
            self.step(io, |el| el.attach(io));
        }
        self.step(io, |el| el.on_readable(io, record_ready));
        io
    }

    #[track_caller]
    fn write<T: 'static>(&mut self, io: Io<T>, data: &[u8]) -> Option<usize>
    where
        for<'t> &'t T: Write,
    {
        self.step(io, |el| match el.attached(io) {
            Some(mut attached) => unless_blocked(attached.write(data)),
            None => unless_blocked((&el[io]).write(data)),
        })
    }

    #[track_caller]
    fn read(&mut self, io: Io<TcpStream>, room: &mut [u8]) -> Option<usize> {
        self.step(io, |el| match el.attached(io) {
            Some(mut attached) => unless_blocked(attached.read(room)),
            None => unless_blocked((&el[io]).read(room)),
        })
    }

    /// Sends `len` bytes from `peer` to the loop and back, and checks them both ways.
    fn echo(&mut self, io: Io<TcpStream>, mut peer: &TcpStream, len: usize) {
        let (sent, mut got, mut filled) = (pattern(len), vec![0; len + 1], 0);
        peer.write_all(&sent).unwrap();
        while filled < len {
            self.expect(&[(io.fd(), READ)]);
            // Read half at a time, so that some input is left over for the next turn.
            let room = &mut got[filled..(filled + len / 2 + 1).min(len + 1)];
            let read = self.read(io, room);
            assert_ne!(read, Some(0), "an early end; {:?}", self.plan);
            filled += read.unwrap_or(0);
        }
        assert!(got[..filled] == sent, "wrong bytes came in; {:?}", self.plan);
        assert_eq!(self.write(io, &sent), Some(len));
        self.turn(Turn::FULL | Turn::DONT_WAIT);
        // A socket may count as readable until a read has found nothing.
        assert_eq!(self.read(io, &mut got), None);
        got.fill(0);
        peer.read_exact(&mut got[..len]).unwrap();
        assert!(got[..len] == sent, "wrong bytes went out; {:?}", self.plan);
    }

    /// Goes through every change of interest, on a socket that is ready in both directions.
    fn change_interest(&mut self, io: Io<UnixStream>, mut peer: &UnixStream) {
        peer.write_all(b"x").unwrap();
        self.expect(&[(io.fd(), READ)]);
        self.step(io, |el| el.on_writable(io, record_ready));
        for mask in [READ | WRITE, WRITE, READ, Mask::NONE, READ | WRITE, READ] {
            self.step(io, |el| el.set_interest(io, mask));
            self.expect((!mask.is_empty()).then_some((io.fd(), mask)).as_slice());
        }
        (&self.el[io]).read_exact(&mut [0]).unwrap();
        self.expect(&[]);
    }

    /// Writes to a half-closed peer until the socket is full, and then waits for it to be writable.
    fn stall(&mut self) {
        let (socket, mut peer) = pair();
        let io = self.watch(socket, true);
        self.step(io, |el| el.disable(io, READ));
        peer.shutdown(Shutdown::Write).unwrap();
        let (message, mut sent) = (pattern(8000), Vec::new());
        while let Some(len) = self.write(io, &message) {
            sent.extend_from_slice(&message[..len]);
            self.turn(Turn::FULL | Turn::DONT_WAIT);
        }
        self.step(io, |el| el.on_writable(io, record_ready));
        self.expect(&[]);

        let mut got = Vec::new();
        peer.set_nonblocking(true).unwrap();
        assert_eq!(unless_blocked(peer.read_to_end(&mut got)).unwrap(), None);
        self.expect(&[(io.fd(), WRITE)]);
        let flush = |el: &mut Loop<B>| el.attached(io).map_or(Ok(()), |mut socket| socket.flush());
        assert!((0..2).any(|_| self.plan.with_faults(|| flush(&mut self.el)).0.is_ok()));
        drop(self.step(io, |el| el.remove(io)));
        peer.read_to_end(&mut got).expect("removal lets go of the socket");
        assert!(got == sent, "{} of {} bytes came; {:?}", got.len(), sent.len(), self.plan);
    }
}

fn pair() -> (UnixStream, UnixStream) {
    let (socket, peer) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    peer.set_read_timeout(Some(TIMEOUT)).unwrap();
    (socket, peer)
}

/// Runs the scenario, and panics unless the loop copes with the plan's fault.
pub(super) fn run<B: ApiState>(plan: &Plan, create: impl Fn() -> io::Result<B>) {
    let (backend, injected) = plan.with_faults(&create);
    let backend = backend.unwrap_or_else(|error| {
        assert_error_names_fault(plan, injected, &error);
        create().expect("the second try at a backend")
    });
    let mut fixture = Fixture { plan, el: EventLoop::with_backend(backend) };
    fixture.expect(&[]);

    let (socket, mut peer) = pair();
    let plain = fixture.watch(socket, false);
    fixture.change_interest(plain, &peer);

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let listener = fixture.watch(listener, false);
    let connect = |fixture: &mut Fixture<B>| {
        let client = TcpStream::connect(address).unwrap();
        client.set_read_timeout(Some(TIMEOUT)).unwrap();
        client.set_nodelay(true).unwrap();
        fixture.expect(&[(listener.fd(), READ)]);
        let (stream, _) = fixture.el[listener].accept().unwrap();
        stream.set_nonblocking(true).unwrap();
        stream.set_nodelay(true).unwrap();
        (fixture.watch(stream, true), client)
    };
    let (stream, mut client) = connect(&mut fixture);
    [100, 10_000].into_iter().for_each(|len| fixture.echo(stream, &client, len));
    fixture.stall();

    let embed = |el: &Loop<B>| match el.embed_fd() {
        Err(error) if error.kind() != ErrorKind::Unsupported => Err(io::Error::from(error)),
        _ => Ok(()),
    };
    if let (Err(error), injected) = plan.with_faults(|| embed(&fixture.el)) {
        assert_error_names_fault(plan, injected, &error);
    }
    embed(&fixture.el).unwrap();
    fixture.expect(&[]);

    // No fork is needed: in the parent, `after_fork` makes the same calls as in a child, and also
    // ends the backend's old requests.
    fixture.step(plain, |el| el.after_fork());
    fixture.echo(stream, &client, 100);
    fixture.change_interest(plain, &peer);
    let (_, mut last_client) = connect(&mut fixture);
    fixture.expect(&[]);

    // Closing an io_uring interrupts its thread a little later, so use `read_to_end`, which retries
    // on `EINTR`.
    drop(fixture.step(plain, |el| el.remove(plain)));
    assert_eq!(peer.read_to_end(&mut Vec::new()).unwrap(), 0);
    drop(fixture.step(stream, |el| el.remove(stream)));
    assert_eq!(client.read_to_end(&mut Vec::new()).unwrap(), 0);
    drop(fixture.step(listener, |el| el.remove(listener)));
    fixture.expect(&[]);

    plan.with_faults(|| drop(fixture));
    assert_eq!(last_client.read_to_end(&mut Vec::new()).unwrap(), 0);
}
