//! What a test may need of the kernel that not every system has.

use test_support::skip;

use crate::link::Kind;
use crate::rig::Rig;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum System {
    Linux,
    MacOs,
    FreeBsd,
    /// This stands for the systems that are not listed, too, as it tells the least.
    Illumos,
}

pub(crate) const SYSTEMS: [System; 4] =
    [System::Linux, System::MacOs, System::FreeBsd, System::Illumos];

#[cfg(target_os = "linux")]
use crate::imitate::system;

#[cfg(not(target_os = "linux"))]
fn system() -> System {
    let is = [false, cfg!(target_vendor = "apple"), cfg!(target_os = "freebsd")];
    is.iter().position(|&is| is).map_or(System::Illumos, |index| SYSTEMS[index])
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
