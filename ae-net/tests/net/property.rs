//! Every byte arrives once and in order, whatever the sizes, pauses and closes.

use std::cell::RefCell;
use std::io::Read;
use std::net::Shutdown;
use std::rc::Rc;

use ae_net::{Conn, Net};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use socket2::{SockRef, Socket};

use crate::rig::*;
use crate::variants::backend;

suite!(every_byte_arrives_once_and_in_order);

const LINKS: usize = 4;

#[derive(Clone, Debug)]
enum Step {
    Write(usize),
    PeerSends(usize),
    PeerReads(usize),
    /// `on_data` takes whole messages of this size.
    Frame(usize),
    Pause,
    Resume,
    CloseWrite,
    PeerEnds,
    Close,
    Abort,
    Turn,
}

fn step() -> impl Strategy<Value = Step> {
    let size = || prop_oneof![1..100_usize, 1..9000_usize, 1..150_000_usize];
    prop_oneof![
        30 => size().prop_map(Step::Write),
        30 => size().prop_map(Step::PeerSends),
        15 => size().prop_map(Step::PeerReads),
        5 => (200..9000_usize).prop_map(Step::Frame),
        8 => Just(Step::Pause),
        12 => Just(Step::Resume),
        1 => Just(Step::CloseWrite),
        1 => Just(Step::PeerEnds),
        1 => Just(Step::Close),
        1 => Just(Step::Abort),
        60 => Just(Step::Turn),
    ]
}

#[derive(Default)]
struct Inbox {
    frame: usize,
    bytes: Vec<u8>,
    clean: Option<bool>,
}

struct Link {
    conn: Conn,
    peer: Socket,
    inbox: Rc<RefCell<Inbox>>,
    heard: Vec<u8>,
    written: usize,
    sent: usize,
    closed: bool,
    aborted: bool,
}

impl Link {
    fn new(rig: &mut Rig, tcp: bool) -> Link {
        let inbox = Rc::new(RefCell::new(Inbox::default()));
        let (on_data, on_close) = (Rc::clone(&inbox), Rc::clone(&inbox));
        let service = recorder()
            .on_data(move |_, _, _, data| {
                let mut inbox = on_data.borrow_mut();
                let len = if inbox.frame == 0 { data.len() } else { inbox.frame };
                data.get(..len).map_or(0, |message| {
                    inbox.bytes.extend_from_slice(message);
                    len
                })
            })
            .on_end(|_, _, _, _| {})
            .on_close(move |_, _, _, why| {
                assert!(on_close.borrow_mut().clean.replace(why.is_clean()).is_none());
            });
        let (conn, peer) = if tcp { rig.tcp(service) } else { rig.unix(service) };
        if !tcp {
            SockRef::from(&rig.el.socket(conn).unwrap()).set_send_buffer_size(4096).unwrap();
        }
        let heard = Vec::new();
        Link { conn, peer, inbox, heard, written: 0, sent: 0, closed: false, aborted: false }
    }

    /// Calls fail once a direction has ended, and then move no bytes.
    fn apply(&mut self, rig: &mut Rig, step: Step, data: &[u8]) {
        match step {
            Step::Write(len) => {
                let written = rig.el.write(self.conn, &data[self.written..][..len]);
                self.written += written.map_or(0, |_| len);
            }
            Step::PeerSends(len) => {
                self.sent += self.peer.send(&data[self.sent..][..len]).unwrap_or(0);
            }
            Step::PeerReads(len) => _ = (&self.peer).take(len as u64).read_to_end(&mut self.heard),
            Step::Frame(len) => self.inbox.borrow_mut().frame = len,
            Step::Pause => _ = rig.el.pause(self.conn),
            Step::Resume => _ = rig.el.resume(self.conn),
            Step::CloseWrite => _ = rig.el.close_write(self.conn),
            Step::PeerEnds => _ = self.peer.shutdown(Shutdown::Write),
            Step::Close => self.closed |= rig.el.close(self.conn).is_ok(),
            Step::Abort => self.aborted |= rig.el.abort(self.conn).is_ok(),
            Step::Turn => rig.step(),
        }
    }
}

fn every_byte_arrives_once_and_in_order(rig: Rig) {
    let data = pattern(32 << 20);
    let config =
        Config { cases: 60, max_shrink_time: 5000, failure_persistence: None, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let outcome = runner.run(&vec((0..LINKS, step()), 50..300), |steps| {
        let mut rig = Rig::new(String::new(), rig.variant, backend(rig.variant).unwrap());
        let mut links: Vec<_> = (0..LINKS).map(|i| Link::new(&mut rig, i % 2 == 0)).collect();
        // Each link has its own stretch of the pattern, so that a mix-up shows.
        let stream = |index: usize| &data[index * 1001..];
        let mut ended = [false; LINKS];
        for (index, step) in steps {
            ended[index] |= matches!(step, Step::PeerEnds);
            links[index].apply(&mut rig, step, stream(index));
            // The end would discard an unfinished message.
            if ended[index] {
                links[index].inbox.borrow_mut().frame = 0;
            }
        }
        for (index, link) in links.iter_mut().enumerate() {
            for step in [Step::Frame(0), Step::Resume, Step::PeerEnds, Step::CloseWrite] {
                link.apply(&mut rig, step, &[]);
            }
            if !link.aborted {
                link.heard.extend(rig.hear_all(&link.peer));
            }
            rig.until(|_| link.inbox.borrow().clean.is_some());
            let inbox = link.inbox.borrow();
            prop_assert!(stream(index).starts_with(&link.heard));
            prop_assert!(stream(index)[..link.sent].starts_with(&inbox.bytes));
            prop_assert_eq!(inbox.clean, Some(!link.aborted));
            prop_assert!(link.aborted || link.heard.len() == link.written);
            prop_assert!(link.aborted || link.closed || inbox.bytes.len() == link.sent);
        }
        prop_assert_eq!(rig.el.io_count(), 0);
        Ok(())
    });
    outcome.unwrap();
}
