//! A loop, a stream, and a plain socket at its other end.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use ae_auto::Turn;
use ae_net::Net;
use ae_stream::Stream;
use ae_task::Tasks;
use socket2::SockRef;

pub(crate) type Log = Vec<&'static str>;
pub(crate) type Loop = ae_auto::EventLoop<Log>;
pub(crate) type Service = ae_net::Service<Log, ae_auto::Backend>;

/// More than the kernel's buffers of a [`pair`] hold.
pub(crate) const LARGE: usize = 2 << 20;

pub(crate) fn run_alone(name: &str, backend: &str, test: fn(Loop)) {
    let on_a_loop = |backend| test(Loop::with_backend(backend));
    test_support::in_own_process(name, || test_support::with_backend(name, backend, on_a_loop));
}

pub(crate) fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) fn pair(el: &mut Loop, service: Service) -> (Stream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let own = listener.accept().unwrap().0;
    for socket in [&own, &peer].map(SockRef::from) {
        socket.set_send_buffer_size(128 << 10).unwrap();
        socket.set_recv_buffer_size(128 << 10).unwrap();
    }
    let conn = el.adopt(own, el.service()).unwrap();
    (Stream::new(el, conn, service).unwrap(), peer)
}

/// Runs the loop until `future` has ended, and takes no turn after that.
pub(crate) fn block_on<T: 'static>(el: &mut Loop, future: impl Future<Output = T> + 'static) -> T {
    let (sender, receiver) = std::sync::mpsc::channel();
    let done = move |el: &mut Loop, _: &mut Log, result| {
        sender.send(result).unwrap();
        el.stop();
    };
    el.spawn(future, done).unwrap();
    el.run(&mut Log::new()).unwrap();
    receiver.try_recv().unwrap().unwrap()
}

pub(crate) fn step(el: &mut Loop, log: &mut Log) {
    el.turn(log, Turn::FULL | Turn::DONT_WAIT).unwrap();
}

pub(crate) fn reset(peer: TcpStream) {
    SockRef::from(&peer).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Returns all that `peer` gets, and how that ends.
pub(crate) fn hear_all(mut peer: &TcpStream) -> (Vec<u8>, Result<(), io::ErrorKind>) {
    let mut heard = Vec::new();
    let end = peer.read_to_end(&mut heard).map(drop).map_err(|error| error.kind());
    (heard, end)
}
