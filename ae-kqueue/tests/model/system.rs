//! The quirks in which the four modelled kernels differ.
//!
//! Each quirk names the kernel function that it was taken from. Any behaviour that is not listed
//! here is the same on all four, and the model takes it from the underlying Linux file.

use super::sys::{EV_ERROR, EVFILT_READ, EVFILT_WRITE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum System {
    FreeBsd,
    MacOs,
    NetBsd,
    OpenBsd,
}

use System::{FreeBsd, MacOs, NetBsd, OpenBsd};

impl System {
    /// The error for adding a write filter to a pipe that has no reader. It comes from
    /// `pipe_kqfilter` in each kernel, and those of macOS and OpenBSD accept the filter.
    pub(super) fn broken_pipe_error(self) -> Option<i32> {
        match self {
            FreeBsd => Some(libc::EPIPE),
            NetBsd => Some(libc::EBADF),
            MacOs | OpenBsd => None,
        }
    }

    /// Whether a pipe's write filter fires only once after the reader has closed, and is then gone.
    /// FreeBSD's `pipeclose` calls `knlist_clear`, which sets `EV_EOF` and `EV_ONESHOT`. The filter
    /// stays in `filt_pipe_draincommon` of macOS, and in `filt_pipewrite` of the other two.
    pub(super) fn drops_the_filter_of_a_broken_pipe(self) -> bool {
        self == FreeBsd
    }

    /// Whether the write filter of a full pipe stays silent when the reader closes. NetBSD's
    /// `pipeclose` and OpenBSD's `pipe_destroy` wake the filter before they set `PIPE_EOF`.
    pub(super) fn full_pipes_miss_the_close(self) -> bool {
        matches!(self, NetBsd | OpenBsd)
    }

    /// Whether a `poll` that sleeps misses what the filters miss. OpenBSD's `ppollregister` builds
    /// it on them, and gives an entry without events the filter `filt_pipeexcept`, which is woken.
    pub(super) fn builds_poll_on_filters(self) -> bool {
        self == OpenBsd
    }

    /// Whether a filter of a pseudo-terminal stays silent when the other end hangs up. None of
    /// NetBSD's `filt_ttyread`, `filt_ttywrite`, `filt_ptcread` and `filt_ptcwrite` reports the
    /// lost carrier, and nor does OpenBSD's `filt_ptcwrite`.
    pub(super) fn terminals_miss_the_hang_up(self, is_master: bool, filter: i32) -> bool {
        self == NetBsd || self == OpenBsd && is_master && filter == EVFILT_WRITE
    }

    /// Whether the write filter of a named FIFO fires even without room. Before NetBSD 10,
    /// `fifo_kqfilter` puts it on the reading socket, which can never send.
    pub(super) fn full_fifos_always_fire(self) -> bool {
        self == NetBsd
    }

    /// Whether the filters of a named FIFO only count bytes. In `filt_vnode_common` of macOS the
    /// read filter fires while there is any byte, and the write filter while there is room for one,
    /// which may be too little for a write. Neither looks at the other end.
    pub(super) fn only_counts_a_fifos_bytes(self) -> bool {
        self == MacOs
    }

    /// Whether a pipe's `st_dev` is zero, as `pipe_stat` of macOS and of OpenBSD leaves it.
    pub(super) fn pipes_have_no_device(self) -> bool {
        matches!(self, MacOs | OpenBsd)
    }

    /// The error for adding a filter to a device whose driver has none. `any_byte` says that the
    /// change has `NOTE_LOWAT` with a count of 1.
    pub(super) fn plain_device_error(self, any_byte: bool) -> Option<i32> {
        match self {
            // `no_kqfilter` in kern_conf.c.
            FreeBsd => Some(libc::ENODEV),
            // `filt_specattach` then makes a filter out of the driver's `select`.
            MacOs => (!any_byte).then_some(libc::EINVAL),
            // See `plain_devices_always_fire`.
            NetBsd => None,
            // `spec_kqfilter`.
            OpenBsd => Some(libc::EOPNOTSUPP),
        }
    }

    /// Whether the filters of a device whose driver has none fire even when the device would block.
    /// NetBSD defines a driver's `nokqfilter` as `seltrue_kqfilter`.
    pub(super) fn plain_devices_always_fire(self) -> bool {
        self == NetBsd
    }

    /// Whether `/dev/tty` is a device without filters. On macOS its driver has only `cttyselect`,
    /// so `spec_kqfilter` hands it to `filt_specattach`.
    pub(super) fn dev_tty_is_plain(self) -> bool {
        self == MacOs
    }

    /// The flags of a receipt or an error entry. `kevent_register` of macOS keeps the flags of the
    /// change. The model assumes that the other kernels overwrite them.
    pub(super) fn error_flags(self, change: u32) -> u32 {
        if self == MacOs { change | EV_ERROR } else { EV_ERROR }
    }

    /// The longest timeout in seconds. macOS refuses one that is too long for its interval timers.
    pub(super) fn longest_timeout(self) -> u64 {
        if self == MacOs { 100_000_000 } else { u64::MAX }
    }

    /// The filter whose events are delivered first. Real kernels deliver in the order of
    /// activation, so either filter can come first. The systems differ here only so that tests
    /// cover both orders.
    pub(super) fn first_filter(self) -> i32 {
        if matches!(self, MacOs | OpenBsd) { EVFILT_WRITE } else { EVFILT_READ }
    }
}
