//! Tests that the checks of completion I/O detect bugs: each implementation here has one flaw,
//! which a named check must find.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask};
use ae_testkit::{Check, Outcome};
use socket2::Socket;

use crate::reference::Reference;

/// The time limit for a check that is expected to hang.
const HANG_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flaw {
    /// Not a flaw: the optional methods of `Completions` behave as their defaults do.
    OnlyDefaults,
    ShortReadLosesAByte,
    HeldInputIsNotReported,
    AlwaysReadable,
    CappedBatch,
    ReadsWhatIsNotWatched,
    AlwaysAllowsPlainReads,
    WriteClaimsEverything,
    WritesWithoutBound,
    SendsOnlyWhatIsWatched,
    AlwaysWritable,
    FlushNeverWaits,
    UnsentIsOffByOne,
    FailureClearsUnsent,
    UnreadIsOffByOne,
    TakesUnsentWithoutUnread,
    TakenOutputIsSentToo,
    TakenOutputIsLost,
    EndOvertakesData,
    ResetLooksLikeTheEnd,
    ErrorOvertakesData,
    #[cfg_attr(target_vendor = "apple", expect(dead_code, reason = "its test is left out there"))]
    RaisesSigpipe,
    EndFailsOutput,
    AttachesAnything,
    DetachKeepsReceiving,
    DetachKeepsTheSocketOpen,
    DetachDropsOutput,
    InputOutlivesDetach,
    DropNeverResets,
    DropAlwaysResets,
    DropResetsInAChild,
}
use Flaw::*;

/// A backend that forwards every call to [`Reference`], except where its flaw says otherwise.
pub(crate) struct Broken {
    base: Reference,
    flaw: Flaw,
    /// The socket and the input that a faulty `detach` has kept.
    kept_socket: Option<Socket>,
    kept_input: VecDeque<u8>,
}

impl Broken {
    pub(crate) fn new(flaw: Flaw) -> Broken {
        let base = Reference::create().unwrap();
        Broken { base, flaw, kept_socket: None, kept_input: VecDeque::new() }
    }
}

impl ApiState for Broken {
    fn create() -> io::Result<Broken> {
        Err(io::Error::other("a broken backend needs a flaw"))
    }

    fn name(&self) -> &'static str {
        "broken"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        // SAFETY: the caller upholds the contract of `add_event`, whose arguments are unchanged.
        unsafe { self.base.add_event(fd, old, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        self.base.del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        if let (DetachKeepsReceiving, Some(socket)) = (self.flaw, &mut self.kept_socket) {
            _ = socket.read(&mut [0; 1000]);
        }
        let mut hidden = Vec::new();
        for (&fd, stream) in &mut self.base.streams {
            match self.flaw {
                AlwaysReadable if stream.wanted.is_readable() => fired.push(fd, Mask::READABLE),
                AlwaysWritable if stream.wanted.is_writable() => fired.push(fd, Mask::WRITABLE),
                HeldInputIsNotReported if !stream.input.is_empty() => hidden.push(fd),
                SendsOnlyWhatIsWatched if stream.wanted.is_empty() => hidden.push(fd),
                ReadsWhatIsNotWatched => while stream.receive() {},
                RaisesSigpipe if !stream.output.is_empty() => _ = stream.socket.send(&[]),
                _ => {}
            }
        }
        let timeout = if fired.is_empty() { timeout } else { Some(Duration::ZERO) };
        let hidden: Vec<_> =
            hidden.iter().filter_map(|fd| self.base.streams.remove_entry(fd)).collect();
        let mut batch = Fired::new();
        let result = self.base.poll(timeout, &mut batch);
        self.base.streams.extend(hidden);
        let most = if self.flaw == CappedBatch { 16 } else { usize::MAX };
        batch.iter().take(most).for_each(|(fd, ready)| fired.merge(fd, ready));
        result
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        Some(self)
    }
}

impl Completions for Broken {
    unsafe fn attach(&mut self, fd: RawFd) -> bool {
        // SAFETY: the caller upholds the contract of `attach`, whose arguments are unchanged.
        let is_attached = unsafe { self.base.attach(fd) };
        if is_attached {
            self.base.stream(fd).input.append(&mut self.kept_input);
        }
        is_attached || self.flaw == AttachesAnything
    }

    fn detach(&mut self, fd: RawFd) -> io::Result<()> {
        let stream = self.base.stream(fd);
        match self.flaw {
            DetachKeepsReceiving | DetachKeepsTheSocketOpen => {
                self.kept_socket = Some(stream.socket.try_clone()?);
            }
            DetachDropsOutput => stream.output.clear(),
            InputOutlivesDetach => self.kept_input.append(&mut stream.input),
            _ => {}
        }
        self.base.detach(fd)
    }

    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize> {
        let stream = self.base.stream(fd);
        match (self.flaw, stream.error) {
            (ErrorOvertakesData, Some(kind)) => return Err(kind.into()),
            (EndOvertakesData, _) if !stream.receive() && stream.at_end => return Ok(0),
            _ => {}
        }
        let result = self.base.read(fd, buffer);
        let stream = self.base.stream(fd);
        match (self.flaw, &result) {
            (ShortReadLosesAByte, Ok(_)) => _ = stream.input.pop_front(),
            (ResetLooksLikeTheEnd, Err(_)) if stream.at_end => return Ok(0),
            (EndFailsOutput, Ok(0)) => stream.error = Some(ErrorKind::BrokenPipe),
            _ => {}
        }
        result
    }

    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize> {
        match self.flaw {
            WriteClaimsEverything => self.base.write(fd, data).map(|_| data.len()),
            WritesWithoutBound => {
                self.base.stream(fd).output.extend(data);
                Ok(data.len())
            }
            _ => self.base.write(fd, data),
        }
    }

    fn flush(&mut self, fd: RawFd) -> io::Result<()> {
        if self.flaw == FlushNeverWaits { Ok(()) } else { self.base.flush(fd) }
    }

    fn allow_plain_read(&mut self, fd: RawFd) -> bool {
        match self.flaw {
            OnlyDefaults => false,
            AlwaysAllowsPlainReads => true,
            _ => self.base.allow_plain_read(fd),
        }
    }

    fn unread(&self, fd: RawFd) -> usize {
        match (self.flaw, self.base.unread(fd)) {
            (OnlyDefaults | TakesUnsentWithoutUnread, _) => 0,
            (UnreadIsOffByOne, unread @ 1..) => unread + 1,
            (_, unread) => unread,
        }
    }

    fn take_unsent(&mut self, fd: RawFd) -> io::Result<Vec<u8>> {
        match self.flaw {
            OnlyDefaults => Err(ErrorKind::Unsupported.into()),
            TakenOutputIsSentToo => Ok(self.base.stream(fd).output.clone()),
            TakenOutputIsLost => self.base.take_unsent(fd).map(|_| Vec::new()),
            _ => self.base.take_unsent(fd),
        }
    }

    fn unsent(&self, fd: RawFd) -> usize {
        match (self.flaw, self.base.unsent(fd)) {
            (OnlyDefaults | FlushNeverWaits, _) => 0,
            (FailureClearsUnsent, _) if self.base.streams[&fd].error.is_some() => 0,
            (UnsentIsOffByOne, unsent @ 1..) => unsent + 1,
            (_, unsent) => unsent,
        }
    }
}

impl Drop for Broken {
    fn drop(&mut self) {
        match self.flaw {
            DropNeverResets => self.base.streams.clear(),
            DropAlwaysResets => self.base.streams.values_mut().for_each(|s| s.output.push(0)),
            DropResetsInAChild => self.base.owner = std::process::id(),
            _ => {}
        }
    }
}

/// Asserts that with `flaw` the check `name` fails with a message that contains `symptom`.
/// `main.rs` tests that the same check passes on the reference.
#[track_caller]
fn assert_caught(flaw: Flaw, name: &str, symptom: &str) {
    let check = Check::named(&format!("completions::{name}")).expect("no check has this name");
    let broken = || Ok(Broken::new(flaw));
    let outcome =
        if symptom == "hung" { check.run_within(HANG_LIMIT, broken) } else { check.run(broken) };
    assert!(matches!(&outcome, Outcome::Failed(why) if why.contains(symptom)), "{outcome:?}");
}

macro_rules! caught {
    ($($(#[$gate:meta])* $test:ident: $flaw:ident, $check:ident, $symptom:literal;)*) => {$(
        #[test]
        $(#[$gate])*
        fn $test() {
            assert_caught($flaw, stringify!($check), $symptom);
        }
    )*};
}

caught! {
    lost_input: ShortReadLosesAByte, input_arrives_whole_and_in_order, "wrong bytes";
    edge_triggered: HeldInputIsNotReported, unread_input_stays_readable, "not reported";
    always_readable: AlwaysReadable, input_wakes_a_sleeping_loop, "spins";
    capped_batch: CappedBatch, a_turn_that_may_not_wait_sees_all_input, "not reported";
    starving_batch: CappedBatch, sockets_do_not_mix_or_starve_each_other, "spins";
    endless_read_ahead: ReadsWhatIsNotWatched, an_unwatched_socket_holds_its_peer_back, "without bound";
    plain_read_overtakes: AlwaysAllowsPlainReads, an_allowed_plain_read_overtakes_nothing, "wrong bytes";
    lost_output: WriteClaimsEverything, output_arrives_whole_and_in_order, "wrong bytes";
    endless_output: WritesWithoutBound, held_output_leaves_without_interest_in_writing, "without bound";
    unwatched_output_stays: SendsOnlyWhatIsWatched, the_next_poll_sends_a_copy, "hung";
    always_writable: AlwaysWritable, a_full_socket_is_writable_once_it_has_room, "spins";
    early_flush: FlushNeverWaits, a_plain_write_after_a_flush_overtakes_nothing, "wrong bytes";
    miscounted_unsent: UnsentIsOffByOne, unsent_counts_what_has_not_reached_the_socket, "miscounted";
    forgotten_unsent: FailureClearsUnsent, a_reset_wakes_a_full_socket_and_fails_its_output, "counts as sent";
    miscounted_unread: UnreadIsOffByOne, unread_counts_what_was_received_ahead, "miscounted";
    uncounted_unread: TakesUnsentWithoutUnread, unread_counts_what_was_received_ahead, "wrong bytes";
    repeated_output: TakenOutputIsSentToo, output_that_is_taken_back_is_not_sent, "still has output";
    output_lost_in_taking: TakenOutputIsLost, output_that_is_taken_back_is_not_sent, "hung";
    early_end: EndOvertakesData, the_end_comes_right_behind_the_data, "cut short";
    hidden_reset: ResetLooksLikeTheEnd, a_reset_comes_right_behind_the_data, "not reported";
    early_error: ErrorOvertakesData, data_comes_before_the_error_of_a_failed_send, "cut short";
    // Apple's sockets are made with `SO_NOSIGPIPE`, so they cannot have this flaw.
    #[cfg(not(target_vendor = "apple"))]
    sigpipe: RaisesSigpipe, a_send_to_a_closed_peer_fails_without_sigpipe, "SIGPIPE";
    half_close_is_fatal: EndFailsOutput, output_goes_on_after_a_half_close, "sound connection";
    attached_pipe: AttachesAnything, only_stream_sockets_are_attached, "a pipe was attached";
    receive_outlives_detach: DetachKeepsReceiving, a_detached_socket_is_left_alone, "cut short";
    socket_outlives_detach: DetachKeepsTheSocketOpen, a_full_socket_is_detached_without_waiting, "hung";
    output_lost_in_detach: DetachDropsOutput, the_peer_sees_the_output_and_the_end_after_a_detach, "cut short";
    input_outlives_detach: InputOutlivesDetach, a_reused_number_inherits_nothing, "wrong bytes";
    cut_stream_looks_whole: DropNeverResets, a_drop_resets_a_stream_that_it_cuts, "cut short";
    whole_stream_is_reset: DropAlwaysResets, a_drop_ends_a_flushed_stream_cleanly, "was reset";
    child_resets_for_parent: DropResetsInAChild, a_drop_in_a_child_spares_the_parents_streams, "was reset";
}
