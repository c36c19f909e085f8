//! The service that answers each request with its download.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs, io, process};

use ae_core::ApiState;
use ae_net::{Address, Conn, Flow, Listener, Net, Service};
use socket2::{SockAddr, SockRef};

use super::{CLOSE_TIMEOUT, Download, LINGER, Plan, SEND_BUFFER, Writing};
use crate::net;
use crate::state::{Loop, State, Transfer};

/// The size of each write when a reply is written from `on_drained`.
const PIECE: usize = 12 << 10;

#[derive(Clone)]
pub(crate) struct Addresses {
    pub(super) tcp: SockAddr,
    pub(super) unix: SockAddr,
}

/// A TCP listener and a Unix listener. Dropping the server removes the Unix socket's file.
pub(crate) struct DownloadServer {
    pub(crate) listeners: [Listener; 2],
    pub(crate) addresses: Addresses,
    path: PathBuf,
}

impl DownloadServer {
    pub(crate) fn start<B: ApiState>(el: &mut Loop<B>, plan: &Plan) -> io::Result<DownloadServer> {
        let path = env::temp_dir().join(format!("ae-stress-{}.sock", process::id()));
        let service = service(plan);
        let tcp = el.listen(([127, 0, 0, 1], 0), service.clone())?;
        let unix = el.listen(Address::Unix(path.clone()), service)?;
        let addresses = Addresses {
            tcp: el.listener_address(tcp)?.tcp().expect("it is TCP").into(),
            unix: SockAddr::unix(&path)?,
        };
        Ok(DownloadServer { listeners: [tcp, unix], addresses, path })
    }
}

impl Drop for DownloadServer {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

/// The service has no `on_end`, so it is up to `ae-net` to finish a reply after a half-close.
fn service<B: ApiState>(plan: &Plan) -> Service<State, B> {
    let downloads = plan.concurrent.iter().chain([&plan.last]);
    let by_id: HashMap<_, _> = downloads.map(|each| (each.id, Arc::clone(each))).collect();
    Service::<State, B>::new()
        .marks(8 << 10, 32 << 10)
        .linger(LINGER)
        .close_timeout(CLOSE_TIMEOUT)
        .on_open(|el, state, conn| {
            assert!(state.downloads.insert(conn, None).is_none(), "`on_open` came twice");
            let socket = el.socket(conn).expect("a client that waits for its reply was closed");
            SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER).expect("set the send buffer");
            state.maybe_panic();
        })
        .on_data(move |el, state, conn, data| {
            state.maybe_panic();
            let transfer = state.downloads.get_mut(&conn).expect("data came on no open connection");
            // The first byte is the request, and all others are heartbeats.
            if transfer.is_none() {
                let download = Arc::clone(&by_id[&data[0]]);
                transfer.insert(Transfer { download, written: 0 }).write_reply(el, conn);
            }
            data.len()
        })
        .on_drained(|el, state, conn| {
            let transfer = state.downloads.get_mut(&conn).and_then(Option::as_mut);
            transfer.expect("a connection without a reply has drained").write_reply(el, conn);
            state.maybe_panic();
        })
        .on_close(|_, state, conn, reason| {
            let transfer = state.downloads.remove(&conn).expect("`on_close` came twice");
            let transfer = transfer.unwrap_or_else(|| panic!("a request was lost: {reason}"));
            transfer.download.reason.set(reason).expect("a download was requested twice");
            state.maybe_panic();
        })
        .on_accept_error(|_, state, _, error| net::count_failed_accept(state, &error))
}

impl Transfer {
    /// Writes the reply until the connection is full, and closes the connection after the last
    /// byte.
    fn write_reply<B: ApiState>(&mut self, el: &mut Loop<B>, conn: Conn) {
        let Download { kind, reply, .. } = &*self.download;
        let size = if kind.writing == Writing::AtOnce { reply.len() } else { PIECE };
        for piece in reply[self.written..].chunks(size) {
            // A refused write needs no check here: the client detects the truncated reply.
            let Ok(flow) = el.write(conn, piece) else { return };
            self.written += piece.len();
            if flow == Flow::Full {
                break;
            }
        }
        if self.written == reply.len() {
            _ = el.close(conn);
        }
    }
}
