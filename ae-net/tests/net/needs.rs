//! What a test may need of the kernel that not every system has.

use test_support::skip;

use crate::link::Kind;
use crate::rig::Rig;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum System {
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    Linux,
    MacOs,
    /// This stands for NetBSD too, which tells as much about its send queues.
    FreeBsd,
    /// This stands for the systems that are not listed, too, as it tells the least.
    Illumos,
}

#[cfg(target_os = "linux")]
pub(crate) const SYSTEMS: [System; 4] =
    [System::Linux, System::MacOs, System::FreeBsd, System::Illumos];

#[cfg(target_os = "linux")]
use crate::imitate::system;

#[cfg(not(target_os = "linux"))]
fn system() -> System {
    match std::env::consts::OS {
        "macos" => System::MacOs,
        "freebsd" | "netbsd" => System::FreeBsd,
        _ => System::Illumos,
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Need {
    /// The size of the send queue, which shrinks as the peer reads.
    SendQueue,
    /// That size, even after a reset.
    SendQueueAfterReset,
    /// An error when the peer closes with input unread.
    ErrorForUnreadOutput,
}

impl Need {
    pub(crate) fn is_met(self, kind: Kind) -> bool {
        match (self, system()) {
            (_, System::Linux) => true,
            (Need::ErrorForUnreadOutput, _)
            | (Need::SendQueue, System::FreeBsd)
            | (_, System::MacOs) => kind == Kind::Tcp,
            _ => false,
        }
    }
}

impl Rig {
    /// Reports a skip if the system, be it real or imitated, does not meet the need.
    pub(crate) fn lacks(&self, need: Need, kind: Kind) -> bool {
        let lacks = !need.is_met(kind);
        if lacks {
            skip(&self.name, format!("this system has no {need:?} over {kind:?}"));
        }
        lacks
    }
}
