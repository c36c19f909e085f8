//! All the sockets of a simulated network, and the packets between them.
//!
//! A call on a socket only changes that socket. Before the loop sleeps, [`Kernel::schedule`] gives
//! each socket that has a packet to send a time of arrival, and [`Kernel::advance`] delivers the
//! packets that are due. A byte is acknowledged in the moment in which it arrives.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::rc::Rc;
use std::time::Duration;

use ae_core::{Mask, Time};

use super::random::Random;
use super::stream::{Fin, Peer, Phase, Stream};
use crate::Address;

/// Identifies a socket, and is never used again.
pub(super) type Id = u64;

/// The default size of each queue of a socket.
pub(super) const CAPACITY: usize = 64 << 10;
/// How long TCP waits before it repeats a SYN that met a full backlog.
const SYN_RETRY: Duration = Duration::from_secs(1);
const FIRST_EPHEMERAL_PORT: u16 = 32_768;

pub(super) struct Listening {
    pub(super) address: Address,
    pub(super) backlog: usize,
    pub(super) queue: VecDeque<Id>,
    pub(super) keepalive: Option<Duration>,
    pub(super) reuse_port: bool,
}

#[derive(Default)]
pub(super) struct Kernel {
    pub(super) streams: BTreeMap<Id, Stream>,
    pub(super) listeners: BTreeMap<Id, Listening>,
    pub(super) random: Random,
    pub(super) longest_delay: Duration,
    pub(super) capacity: usize,
    pub(super) failure_rate: f64,
    /// Whether the loop's small sends wait for the next poll, as with io_uring.
    pub(super) has_completions: bool,
    /// Whether the loop is out of descriptors, so that it cannot accept.
    pub(super) has_no_descriptors: bool,
    /// The addresses at which nothing answers any more.
    pub(super) vanished: Vec<Address>,
    pub(super) now: Time,
    last_id: Id,
    ports_used: u16,
}

/// Whether a socket that is bound to `bound` gets the packets for `target`.
pub(super) fn covers(bound: &Address, target: &Address) -> bool {
    let on_any_ip = bound.tcp().zip(target.tcp()).is_some_and(|(bound, target)| {
        bound.ip().is_unspecified()
            && (bound.port(), bound.is_ipv4()) == (target.port(), target.is_ipv4())
    });
    on_any_ip || bound == target
}

/// # Calls
impl Kernel {
    pub(super) fn add(&mut self, stream: Stream) -> Id {
        self.last_id += 1;
        self.streams.insert(self.last_id, stream);
        self.last_id
    }

    fn ephemeral_port(&mut self) -> u16 {
        self.ports_used = (self.ports_used + 1) % FIRST_EPHEMERAL_PORT;
        FIRST_EPHEMERAL_PORT + self.ports_used
    }

    pub(super) fn listen(&mut self, mut new: Listening) -> io::Result<Id> {
        if let Address::Tcp(address) = &mut new.address
            && address.port() == 0
        {
            address.set_port(self.ephemeral_port());
        }
        let is_in_the_way = |old: &Listening| {
            (covers(&old.address, &new.address) || covers(&new.address, &old.address))
                && !(old.reuse_port && new.reuse_port)
        };
        if self.listeners.values().any(is_in_the_way) {
            return Err(io::Error::from_raw_os_error(libc::EADDRINUSE));
        }
        self.last_id += 1;
        self.listeners.insert(self.last_id, new);
        Ok(self.last_id)
    }

    /// Makes a socket that has yet to connect to `target`.
    pub(super) fn socket_for(&mut self, target: &Address) -> Id {
        let local = match target.tcp() {
            Some(tcp) if tcp.is_ipv4() => (Ipv4Addr::LOCALHOST, self.ephemeral_port()).into(),
            Some(_) => (Ipv6Addr::LOCALHOST, self.ephemeral_port()).into(),
            None => Address::Unix("".into()),
        };
        self.add(Stream::new(local, target.clone(), Peer::None, self.capacity))
    }

    /// Puts a connecting socket in its listener's queue, or refuses it. Returns false if the queue
    /// is full.
    pub(super) fn reach_listener(&mut self, id: Id) -> bool {
        let Stream { local, remote, .. } = &self.streams[&id];
        let found = self.listeners.iter().filter(|(_, one)| covers(&one.address, remote));
        let found: Vec<Id> = found.map(|(&id, _)| id).collect();
        let mut server =
            Stream::new(remote.clone(), local.clone(), Peer::Socket(id), self.capacity);
        let Some(chosen) = found.get(self.random.below(found.len() as u64) as usize) else {
            self.stream(id).break_with(libc::ECONNREFUSED);
            return true;
        };
        let listener = &self.listeners[chosen];
        if listener.queue.len() >= listener.backlog {
            return false;
        }
        server.keepalive = listener.keepalive;
        let server = self.add(server);
        self.listeners.get_mut(chosen).expect("it was just found").queue.push_back(server);
        (self.stream(id).phase, self.stream(id).peer) = (Phase::Established, Peer::Socket(server));
        true
    }

    pub(super) fn stream(&mut self, id: Id) -> &mut Stream {
        self.streams.get_mut(&id).expect("a socket stays for as long as it is open")
    }

    pub(super) fn peer_of(&self, stream: &Stream) -> Option<&Stream> {
        let Peer::Socket(peer) = stream.peer else { return None };
        self.streams.get(&peer)
    }

    pub(super) fn ready(&self, id: Id) -> Mask {
        match (self.streams.get(&id), self.listeners.get(&id)) {
            (Some(stream), _) => stream.ready(),
            (_, Some(listener)) if !listener.queue.is_empty() => Mask::READABLE,
            _ => Mask::NONE,
        }
    }

    /// Gives the peer of a Unix socket what was sent on it, which needs no time and no room.
    pub(super) fn pass_on_locally(&mut self, id: Id) {
        let stream = self.stream(id);
        let (true, &Peer::Socket(peer)) = (stream.is_unix(), &stream.peer) else { return };
        let (data, has_ended) = (std::mem::take(&mut stream.send_queue), stream.fin != Fin::None);
        let Some(peer) = self.streams.get_mut(&peer) else { return };
        peer.receive_queue.extend(data);
        peer.peer_has_ended = has_ended;
        // The bytes that the peer has yet to read count against the sender's buffer.
        let unread = peer.receive_queue.len();
        self.stream(id).capacity = self.capacity.saturating_sub(unread);
    }

    /// Lets no packet through between a TCP socket and its peer from now on.
    pub(super) fn cut(&mut self, id: Id) {
        let (now, stream) = (self.now, self.stream(id));
        let (false, &Peer::Socket(peer)) = (stream.is_unix(), &stream.peer) else { return };
        for end in [id, peer] {
            self.streams.get_mut(&end).map(|stream| stream.cut_since.get_or_insert(now));
        }
    }

    /// Closes a socket. TCP resets the connection if `reset` is set or input is left unread.
    pub(super) fn close(&mut self, id: Id, reset: bool) {
        if let Some(listener) = self.listeners.remove(&id) {
            return listener.queue.into_iter().for_each(|waiting| self.close(waiting, true));
        }
        let stream = self.stream(id);
        stream.pass_on_held();
        // A backend resets a socket whose output it has to drop.
        let reset = reset || !std::mem::take(&mut stream.held).is_empty();
        let has_unread = !std::mem::take(&mut stream.receive_queue).is_empty();
        stream.sends_reset |=
            (reset || stream.resets_on_close || has_unread) && !stream.is_disconnected();
        stream.is_orphan = true;
        if stream.fin == Fin::None {
            stream.fin = Fin::Queued;
        }
        if stream.is_unix() {
            self.pass_on_locally(id);
            if let Some(Stream { peer: Peer::Socket(peer), .. }) = self.streams.remove(&id)
                && let Some(peer) = self.streams.get_mut(&peer)
            {
                (peer.phase, peer.error) = (Phase::Broken, has_unread.then_some(libc::ECONNRESET));
            }
        }
    }
}

/// # Packets
impl Kernel {
    fn has_packet(&self, stream: &Stream) -> bool {
        if stream.is_unix() || stream.cut_since.is_some() {
            return false;
        }
        let has_window =
            |peer: &Stream| peer.receive_queue.len() < peer.capacity || peer.phase == Phase::Broken;
        match stream.phase {
            _ if stream.sends_reset => true,
            Phase::Connecting => !self.vanished.iter().any(|gone| covers(gone, &stream.remote)),
            Phase::Established if stream.send_queue.is_empty() => stream.fin == Fin::Queued,
            Phase::Established => self.peer_of(stream).is_none_or(has_window),
            Phase::Broken => false,
        }
    }

    /// Whether nothing will ever come of a socket that the program has closed.
    fn is_over(stream: &Stream) -> bool {
        let is_delivering = match &stream.peer {
            Peer::Script(script) => script.borrow().is_reading(),
            _ if stream.cut_since.is_some() => false,
            _ => {
                stream.sends_reset
                    || stream.phase == Phase::Established && stream.fin == Fin::Queued
            }
        };
        stream.is_orphan && !is_delivering
    }

    /// Sends off the next packet of each socket, and returns when something next happens.
    pub(super) fn schedule(&mut self, now: Time) -> Option<Time> {
        self.now = now;
        self.streams.retain(|_, stream| !Kernel::is_over(stream));
        let mut next = None;
        for id in self.streams.keys().copied().collect::<Vec<_>>() {
            self.pass_on_locally(id);
            self.stream(id).pass_on_held();
            self.pass_on_locally(id);
            let stream = &self.streams[&id];
            let own = match &stream.peer {
                Peer::Script(script) => script.borrow().next_event(stream),
                _ if stream.arrival.is_none() && self.has_packet(stream) => {
                    self.stream(id).arrival = Some(now + self.random.delay(self.longest_delay));
                    self.stream(id).arrival
                }
                _ => stream.arrival.or(stream.give_up_at()),
            };
            next = next.into_iter().chain(own).min();
        }
        next
    }

    /// Delivers the packets that are due, and lets the scripts go on.
    pub(super) fn advance(&mut self, now: Time) {
        self.now = now;
        for id in self.streams.keys().copied().collect::<Vec<_>>() {
            let stream = self.stream(id);
            if let Peer::Script(script) = &stream.peer {
                Rc::clone(script).borrow_mut().advance(stream, now);
            } else if stream.give_up_at().is_some_and(|at| at <= now) {
                stream.break_with(libc::ETIMEDOUT);
            } else if stream.arrival.take_if(|at| *at <= now).is_some() {
                let mut stream = self.streams.remove(&id).expect("it was just found");
                let connects = self.has_packet(&stream) && self.deliver(&mut stream);
                self.streams.insert(id, stream);
                if connects && !self.reach_listener(id) {
                    self.stream(id).arrival = Some(now + SYN_RETRY);
                }
            }
        }
    }

    /// Gives the peer the next packet of `stream`. Returns true if that is the SYN.
    fn deliver(&mut self, stream: &mut Stream) -> bool {
        let Peer::Socket(peer) = stream.peer else {
            stream.sends_reset = false;
            return !stream.is_orphan;
        };
        match self.streams.get_mut(&peer) {
            peer if stream.sends_reset => {
                peer.into_iter().for_each(Stream::receive_reset);
                (stream.sends_reset, stream.phase) = (false, Phase::Broken);
            }
            Some(peer) if peer.phase == Phase::Broken || peer.sends_reset => stream.receive_reset(),
            peer if stream.send_queue.is_empty() => {
                peer.into_iter().for_each(|peer| peer.peer_has_ended = true);
                stream.fin = Fin::Acknowledged;
            }
            // A closed socket answers any byte with a reset, and drops what it had yet to deliver.
            None => stream.receive_reset(),
            Some(peer) if peer.is_orphan => peer.sends_reset = true,
            Some(peer) => {
                let most = stream.send_queue.len().min(peer.capacity - peer.receive_queue.len());
                let splits = !self.longest_delay.is_zero() && self.random.chance(0.5);
                let count = if splits { self.random.piece(most) } else { most };
                peer.receive_queue.extend(stream.send_queue.drain(..count));
            }
        }
        false
    }
}
