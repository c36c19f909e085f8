//! What one run consists of. Times are in milliseconds.

use std::fmt;

use ae_net::EarlyInput;

use crate::Layer;

#[derive(Clone, Debug)]
pub(crate) struct Case {
    pub(crate) seed: u64,
    pub(crate) network: Conditions,
    pub(crate) services: Vec<Spec>,
    pub(crate) steps: Vec<Step>,
    pub(crate) ending: Ending,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Conditions {
    pub(crate) layer: Layer,
    pub(crate) delay: u64,
    pub(crate) buffer: usize,
    pub(crate) failure_rate: f64,
    pub(crate) completions: bool,
    pub(crate) budget: Option<usize>,
    /// How long the loop's side of [`Layer::Records`] takes to work through a hello.
    pub(crate) hello_time: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Callback {
    Open,
    Data,
    End,
    Drained,
    Timeout,
    Shutdown,
    Close,
    AcceptError,
}

/// A service. Each has a TCP listener and a Unix one.
#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub(crate) callbacks: Vec<Callback>,
    pub(crate) reader: Reader,
    pub(crate) filtered: bool,
    pub(crate) outlasts_clients: bool,
    pub(crate) marks: (usize, usize),
    pub(crate) max_input: usize,
    pub(crate) max_output: usize,
    pub(crate) max_connections: usize,
    pub(crate) pause_when_full: Option<bool>,
    pub(crate) close_on_end: Option<bool>,
    pub(crate) idle: Option<u64>,
    pub(crate) read: Option<u64>,
    pub(crate) keepalive: Option<u64>,
    pub(crate) connect: u64,
    pub(crate) handshake: u64,
    pub(crate) close: u64,
    pub(crate) linger: u64,
}

impl Spec {
    pub(crate) fn has(&self, callback: Callback) -> bool {
        self.callbacks.contains(&callback)
    }

    pub(crate) fn closes_on_end(&self) -> bool {
        self.close_on_end.unwrap_or(!self.has(Callback::End))
    }
}

/// What `on_data` does with its input.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reader {
    All,
    Echo,
    /// It consumes whole messages of this length.
    Frames(usize),
    /// It answers each whole message with three bytes.
    Answers(usize),
    /// It answers each whole message, and then pauses until a timer resumes it.
    Pacing(usize),
    Nothing,
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    /// A new peer connects to a listener of this service.
    Dial {
        service: usize,
        unix: bool,
    },
    /// A new peer sends a header of this length to a plain service, and at once begins a handshake. The
    /// service's `on_data` starts the filter of the service `secure`.
    DialWithHeader {
        service: usize,
        secure: usize,
        header: usize,
        early: EarlyInput,
    },
    /// The peer of the link with this index acts. Indices wrap around.
    Peer(usize, Act),
    Call(Call),
    /// The next callback of this kind makes these calls.
    Arm(Callback, Vec<Call>),
    /// On a network that fails calls, no client can be accepted for this long.
    Shortage(u64),
    Turn,
    Wait(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Act {
    Send(usize),
    /// The peer reads this much more, and then stops reading.
    Read(usize),
    ReadAll,
    End,
    /// The peer closes its socket, with no end of the filter's stream.
    Leave,
    Reset,
    Vanish,
    BadRecord,
    Alert,
}

/// Which connection a call is made on. Its key may be stale.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Who {
    /// The one whose callback is running, or else the newest.
    This,
    Newest,
    Link(usize),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Call {
    Write(Who, usize),
    Share(Who, usize),
    File(Who, usize),
    /// A file that is emptied before it is sent.
    ShrinkingFile(Who),
    /// A reply of this length, which `on_drained` continues.
    Feed(Who, usize),
    Flush(Who),
    Pause(Who),
    Resume(Who),
    CloseWrite(Who),
    Close(Who),
    Abort(Who),
    Relay(Who, Who),
    Open(usize, Route),
    /// Opens a connection and relays it.
    Proxy(Who, usize, Route),
    /// These three move the connection to the service with this index.
    Move(Who, usize),
    StartFilter(Who, usize, EarlyInput),
    HandOver(Who, usize),
    SetTimeouts(Who, Option<u64>, Option<u64>),
    CloseListener(usize),
    Shutdown(u64),
    /// Takes turns for this long.
    Nest(u64),
    /// Keeps the loop from turning for this long.
    Busy(u64),
    Panic,
}

/// How the program opens a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Route {
    Tcp,
    Unix,
    /// A Unix server whose backlog is full for this long.
    Crowded(u64),
    AdoptTcp,
    AdoptUnix,
    Refused,
    /// A Unix path at which nothing listens, so that the connect fails at once.
    Missing,
    Silent,
    /// A name with these many addresses that refuse and that are silent, before one that works.
    Name {
        refused: u8,
        silent: u8,
    },
    DeadName,
    UnknownName,
}

/// How a case ends the connections that its steps have left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    BothSidesFinish,
    CloseWhilePeersStall,
    PeersReset,
    Shutdown(u64),
    DropTheLoop,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  seed {}, {:?}", self.seed, self.network)?;
        for (index, spec) in self.services.iter().enumerate() {
            writeln!(f, "  service {index}: {spec:?}")?;
        }
        self.steps.iter().try_for_each(|step| writeln!(f, "    {step:?}"))?;
        writeln!(f, "    {:?}", self.ending)
    }
}
