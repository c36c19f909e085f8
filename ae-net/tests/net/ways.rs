//! The calls that queue output, and running a case with the system's calls and with the fallbacks.

use std::fs::File;
use std::io::{self, Write};
use std::rc::Rc;

use ae_core::Mask;
use ae_net::{Conn, Flow, Net};
use bytes::Bytes;
use socket2::Socket;

use crate::link::*;
use crate::rig::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Way {
    Copied,
    Shared,
    File,
}

pub(crate) const WAYS: [Way; 3] = [Way::Copied, Way::Shared, Way::File];

impl Way {
    pub(crate) fn put(self, el: &mut Loop, conn: Conn, data: &[u8]) -> io::Result<Flow> {
        match self {
            Way::Copied => el.write(conn, data),
            Way::Shared => el.write_shared(conn, Bytes::copy_from_slice(data)),
            Way::File => {
                let file = file_of(&[b"before", data, b"after"].concat());
                el.send_file(conn, file, 6..6 + data.len() as u64)
            }
        }
    }
}

/// A file without a name that holds `data`, opened for writing and, if asked, for reading.
pub(crate) fn nameless_file(data: &[u8], readable: bool) -> Rc<File> {
    let path = std::env::temp_dir().join(format!("ae-net-file-{}", std::process::id()));
    let mut file = File::options().read(readable).write(true).create_new(true).open(&path).unwrap();
    std::fs::remove_file(path).unwrap();
    file.write_all(data).unwrap();
    Rc::new(file)
}

pub(crate) fn file_of(data: &[u8]) -> Rc<File> {
    nameless_file(data, true)
}

/// Makes `sendfile` and `splice` fail with `errno`, or work again if that is zero. Returns whether
/// this system has them. If it does not, the fallbacks are always in use.
pub(crate) fn refuse_zero_copy(errno: i32) -> bool {
    #[cfg(target_os = "linux")]
    for call in [&crate::intercept::SENDFILE, &crate::intercept::SPLICE] {
        call.fail_with(errno);
    }
    _ = errno;
    cfg!(target_os = "linux")
}

impl Rig {
    /// Runs `case` as [`Rig::each_kind`] does, and then again on the portable fallbacks.
    pub(crate) fn each_path(&self, case: impl Fn(&mut Rig, Kind)) {
        self.each_kind(&case);
        for (kind, errno) in [(Kind::Tcp, libc::EINVAL), (Kind::Unix, libc::ENOSYS)] {
            if refuse_zero_copy(errno) {
                eprintln!("over {kind:?}, on the fallback");
                case(&mut self.fresh(), kind);
            }
        }
        refuse_zero_copy(0);
    }

    /// Runs `case` for shared buffers and for files, over both kinds of socket.
    pub(crate) fn each_way(&self, case: impl Fn(&mut Rig, Kind, Way)) {
        eprintln!("with shared buffers");
        self.each_kind(|rig, kind| case(rig, kind, Way::Shared));
        eprintln!("with files");
        self.each_path(|rig, kind| case(rig, kind, Way::File));
    }

    /// An open connection with the system's own buffer sizes, and its peer.
    pub(crate) fn wide(&mut self, kind: Kind, service: Service) -> (Conn, Socket) {
        if kind == Kind::Tcp { self.tcp(service) } else { self.unix(service) }
    }

    /// Sends `data` from one peer while another reads, and returns once `len` bytes were read.
    /// The two may be the same. It opens no descriptor.
    pub(crate) fn carry(
        &mut self,
        from: &Rc<Socket>,
        mut data: &[u8],
        to: &Rc<Socket>,
        len: usize,
    ) -> Vec<u8> {
        let mut heard = Vec::new();
        loop {
            if !data.is_empty() {
                data = &data[stuff(from, data)..];
            }
            let end = take(to, &mut heard);
            if heard.len() >= len {
                return heard;
            }
            assert_eq!(end, None, "after {} of {len} bytes", heard.len());
            let reader = self.el.add(Rc::clone(to)).unwrap();
            let same = Rc::ptr_eq(from, to);
            let writer = if same { reader } else { self.el.add(Rc::clone(from)).unwrap() };
            self.el.on_ready(reader, Mask::READABLE, |_, _, _| {}).unwrap();
            if !data.is_empty() {
                self.el.on_ready(writer, Mask::WRITABLE, |_, _, _| {}).unwrap();
            }
            self.turn();
            self.el.remove(reader).unwrap();
            if !same {
                self.el.remove(writer).unwrap();
            }
        }
    }

    /// Runs the loop until `done`, which only the loop's own timers may bring about.
    #[track_caller]
    pub(crate) fn idle_until(&mut self, done: impl Fn() -> bool) {
        let deadline = self.el.call_after(scaled(ms(30_000)), |_, _| {});
        while !done() {
            self.turn();
            assert!(self.el.timer_deadline(deadline).is_ok(), "an idle loop kept what it had");
        }
        self.el.cancel_timer(deadline).unwrap();
    }
}
