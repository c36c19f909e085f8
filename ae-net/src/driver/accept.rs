//! Accepting clients from a listener.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Mask, Next};

use super::{listener, open};
use crate::Listener;
use crate::error::is_retryable;
use crate::machine::{Notice, Origin};

const ACCEPTS_PER_EVENT: usize = 64;
/// How long a listener stops accepting when the process is out of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(25);

pub(super) fn accept<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    state: &mut S,
    key: Listener,
) {
    for _ in 0..ACCEPTS_PER_EVENT {
        // A callback may have closed the listener.
        let Ok(registry) = listener::find(el, key, |one| Rc::clone(&one.service.registry)) else {
            return;
        };
        let mut listeners = registry.listeners.borrow_mut();
        let listening = listeners.get_mut(&key).expect("it was just found");
        let service = Rc::clone(&listening.service);
        let options = Some(&service.policy.limits).filter(|_| !listening.inherits_options);
        let accepted = listening.wire.accept(el, options);
        let (error, goes_on) = match accepted {
            Ok(wire) => {
                listening.failing = false;
                drop(listeners);
                match wire.and_then(|wire| {
                    open::register(el, Rc::clone(&service), wire, Origin::Accepted)
                }) {
                    Ok(connection) => {
                        connection.deliver(el, state, &[Notice::Open]);
                        continue;
                    }
                    Err(error) => (error, true),
                }
            }
            Err(error) if is_retryable(&error) => return,
            Err(error) if concerns_one_client(&error) => continue,
            Err(error) => {
                _ = listening.wire.watch(el, Mask::NONE);
                let for_timer = Rc::clone(&registry);
                listening.backoff = Some(el.add_timer(ACCEPT_BACKOFF, move |el, _, _| {
                    match for_timer.listeners.borrow()[&key].wire.watch(el, Mask::READABLE) {
                        Ok(()) => Next::Stop,
                        Err(_) => Next::After(ACCEPT_BACKOFF),
                    }
                }));
                if std::mem::replace(&mut listening.failing, true) {
                    return;
                }
                drop(listeners);
                (error, false)
            }
        };
        if let Some(callback) = &service.callbacks.on_accept_error {
            callback(el, state, key, error);
        }
        if !goes_on {
            return;
        }
    }
}

/// Whether an accept failed because of one client, so that the listener can go on. Linux's accept
/// also passes on a network error that was pending on the new socket.
fn concerns_one_client(error: &io::Error) -> bool {
    match error.raw_os_error() {
        Some(libc::ECONNABORTED | libc::EPROTO) => true,
        #[cfg(target_os = "linux")]
        Some(
            libc::ENETDOWN
            | libc::ENETUNREACH
            | libc::ENONET
            | libc::EHOSTDOWN
            | libc::EHOSTUNREACH
            | libc::ENOPROTOOPT
            | libc::EOPNOTSUPP,
        ) => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shortage_rests_the_listener_and_a_lost_client_does_not() {
        let goes_on = |errno| concerns_one_client(&io::Error::from_raw_os_error(errno));
        assert!(goes_on(libc::ECONNABORTED));
        assert_eq!(goes_on(libc::EHOSTUNREACH), cfg!(target_os = "linux"));
        assert!(
            ![libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM].into_iter().any(goes_on)
        );
    }
}
