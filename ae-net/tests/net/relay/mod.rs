//! Two connections that are relayed to each other, and their peers.

mod beginning;
mod ending;
mod failing;
mod idling;
mod pipes;
mod traffic;

use std::net::Shutdown;
use std::rc::Rc;

use ae_net::{Address, Conn, Net, Reason};
use socket2::{Socket, Type};

use crate::link::*;
use crate::rig::*;

/// What `left` sends is the input of `a`, and `b` passes it on to `right`.
pub(crate) struct Relay {
    pub(crate) a: Conn,
    pub(crate) b: Conn,
    pub(crate) left: Rc<Socket>,
    pub(crate) right: Rc<Socket>,
}

/// A recorder for one side of a relay, which also notes `on_end` and the count at the close.
pub(crate) fn leg() -> Service {
    recorder().on_end(|_, seen, _, _| seen.log.push("end")).on_close(|el, seen, conn, reason| {
        seen.relayed.push((conn, el.relayed(conn).unwrap()));
        seen.closed.push(reason);
    })
}

impl Relay {
    /// Two links that have yet to be relayed.
    fn apart(rig: &mut Rig, kinds: [Kind; 2], a: Service, b: Service) -> Relay {
        let ((a, left), (b, right)) = (rig.link(kinds[0], a), rig.link(kinds[1], b));
        Relay { a, b, left: left.into(), right: right.into() }
    }

    /// Requires that `len` bytes get across in each direction.
    #[track_caller]
    fn assert_carries(&self, rig: &mut Rig, len: usize) {
        let data = pattern(len + 1);
        assert!(rig.carry(&self.left, &data[..len], &self.right, len) == data[..len]);
        assert!(rig.carry(&self.right, &data[1..], &self.left, len) == data[1..]);
    }

    /// Ends both directions, requires two clean closes, and returns the counts of `a` and `b`.
    #[track_caller]
    fn finish(&self, rig: &mut Rig) -> [usize; 2] {
        for (from, to) in [(&self.left, &self.right), (&self.right, &self.left)] {
            _ = from.shutdown(Shutdown::Write);
            rig.assert_whole(to, 0);
        }
        [self.a, self.b].map(|conn| {
            let (reason, count) = rig.fate(conn);
            assert!(reason.is_clean(), "{reason}");
            count
        })
    }
}

impl Rig {
    pub(crate) fn relay(&mut self, kind: Kind) -> Relay {
        let relay = Relay::apart(self, [kind; 2], leg(), leg());
        self.el.relay(relay.a, relay.b).unwrap();
        relay
    }

    /// Sends from `peer` until nothing more is taken, and returns how much that was.
    #[track_caller]
    pub(crate) fn clog(&mut self, peer: &Socket, data: &[u8]) -> usize {
        peer.set_send_buffer_size(16 << 10).unwrap();
        let (mut sent, mut refusals) = (0, 0);
        while refusals < 5 {
            let taken = stuff(peer, &data[sent..]);
            sent += taken;
            assert!(sent < data.len(), "the sender is not held back");
            refusals = if taken == 0 { refusals + 1 } else { 0 };
            self.step();
        }
        sent
    }

    /// Waits for a [`leg`] to close, and returns why and how much of its input was passed on.
    #[track_caller]
    fn fate(&mut self, conn: Conn) -> (Reason, usize) {
        let place = |seen: &Seen| seen.relayed.iter().position(|&(closed, _)| closed == conn);
        let deadline = self.el.call_after(scaled(ms(20_000)), |_, _| {});
        while place(&self.seen).is_none() {
            self.turn();
            assert!(self.el.timer_deadline(deadline).is_ok(), "the connection stays open");
        }
        self.el.cancel_timer(deadline).unwrap();
        let index = place(&self.seen).unwrap();
        (self.seen.closed.remove(index), self.seen.relayed.remove(index).1 as usize)
    }
}

/// A socket with an address of its own. It refuses clients until it listens.
fn bound(kind: Kind) -> (Socket, Address, SocketFile) {
    let (place, file) = kind.place();
    let system = system_address(&place);
    let socket = Socket::new(system.domain(), Type::STREAM, None).unwrap();
    socket.bind(&system).unwrap();
    let address = socket.local_addr().unwrap().as_socket().map_or(place, Address::from);
    (socket, address, file)
}
