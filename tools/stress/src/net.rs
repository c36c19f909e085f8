//! The echo server of the net layer, which is built on `ae-net`.

use std::io;

use ae_core::ApiState;
use ae_net::{Flow, Net, Reason, Service};
use socket2::SockRef;

use crate::checksum::Checksum;
use crate::counts;
use crate::state::{SEND_BUFFER, State};

pub(crate) fn service<B: ApiState>() -> Service<State, B> {
    Service::<State, B>::default()
        .marks(8 << 10, 32 << 10)
        .on_open(|el, state, conn| {
            assert!(state.net.insert(conn, Checksum::EMPTY).is_none(), "`on_open` came twice");
            if let Ok(socket) = el.socket(conn) {
                _ = SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER);
            }
            state.maybe_panic();
        })
        .on_data(|el, state, conn, data| {
            state.maybe_panic();
            // Consume only a part of the input, so that `ae-net` has to buffer the rest.
            let data = &data[..data.len().min(state.random.size(17).max(512))];
            state.net.get_mut(&conn).expect("data came on no open connection").add(data);
            counts::BACKPRESSURE.add(usize::from(matches!(el.write(conn, data), Ok(Flow::Full))));
            data.len()
        })
        .on_drained(|_, state, _| state.maybe_panic())
        .on_end(|el, state, conn, _| {
            _ = el.write(conn, state.net[&conn].bytes());
            _ = el.close(conn);
            state.maybe_panic();
        })
        .on_close(|_, state, conn, reason| {
            if matches!(reason, Reason::HandshakeFailed(_)) {
                assert!(!state.net.contains_key(&conn), "`on_open` came before the handshake");
                return counts::FAILED_HANDSHAKES.add(1);
            }
            assert!(state.net.remove(&conn).is_some(), "`on_close` came twice");
            assert!(matches!(reason, Reason::Closed | Reason::Error(_)), "closed: {reason}");
            state.maybe_panic();
        })
        .on_accept_error(|_, state, _, error| count_failed_accept(state, &error))
}

pub(crate) fn count_failed_accept(state: &mut State, error: &io::Error) {
    assert_eq!(error.raw_os_error(), Some(libc::EMFILE), "{error}");
    state.failed_accepts += 1;
    state.maybe_panic();
}
