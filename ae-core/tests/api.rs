//! What programs may rely on that no signature shows: which traits the types have, and where `?` works.

use std::cell::Cell;
use std::error::Error;
use std::fmt::Debug;
use std::hash::Hash;
use std::io;
use std::net::TcpStream;
use std::process::{Child, Command};
use std::rc::Rc;

use ae_select::{
    AddError, ChildId, ErrorKind, EventLoop, Handle, HookId, Io, SendError, Sender, Signal,
    SignalId, Time, TimerId,
};

#[allow(dead_code, reason = "Rust 1.88 does not count a use in an unnamed constant")]
const _: () = {
    const fn key<T: Copy + Debug + Ord + Hash + Send + Sync + Unpin + 'static>() {}
    const fn error<T: Error + Send + Sync + 'static>() {}
    const fn shared<T: Clone + Debug + Send + Sync>() {}

    key::<(Io<Rc<TcpStream>>, TimerId, HookId, SignalId, ChildId, Signal, Time)>();
    error::<ae_core::Error>();
    error::<AddError<TcpStream>>();
    error::<AddError<Child>>();
    error::<SendError<Box<dyn FnOnce() + Send>>>();
    shared::<(Handle<Rc<()>>, Sender<Cell<u8>>)>();
};

#[test]
fn a_message_that_is_not_sync_can_fail_into_anyhow() {
    let sender = EventLoop::<()>::new().unwrap().channel(1, |_, _, _: Cell<u8>| {}).unwrap();
    let send = || -> anyhow::Result<()> { Ok(sender.send(Cell::new(7))?) };
    let refusal: SendError<Cell<u8>> = send().unwrap_err().downcast().unwrap();
    assert_eq!(refusal.into_inner().get(), 7);
}

#[test]
fn a_refusal_gives_the_object_and_an_error_that_survives_io_error() {
    let mut el = EventLoop::<()>::new().unwrap();
    let pipe = Rc::new(io::pipe().unwrap().0);
    el.add(Rc::clone(&pipe)).unwrap();
    let (error, object) = el.add(Rc::clone(&pipe)).unwrap_err().into_parts();
    assert!(Rc::ptr_eq(&object, &pipe));
    let error: ae_core::Error = io::Error::from(error).downcast().unwrap();
    assert_eq!(error.kind(), ErrorKind::InUse);
}

#[test]
fn signalling_a_child_that_has_exited_leaves_its_handler_the_status() {
    let mut el = EventLoop::<Option<i32>>::new().unwrap();
    let child = Command::new("sh").args(["-c", "exit 3"]).spawn().unwrap();
    let child = el.on_child_exit(child, |_, code, status| *code = status.unwrap().code()).unwrap();
    el.child_mut(child).unwrap().wait().unwrap();
    el.signal_child(child, Signal::KILL).unwrap();

    let mut code = None;
    el.run_until_idle(&mut code).unwrap();
    assert_eq!(code, Some(3));
    assert_eq!(el.signal_child(child, Signal::KILL).unwrap_err().kind(), ErrorKind::StaleKey);
}
