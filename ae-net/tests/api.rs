//! What programs may rely on that no signature shows: the keys suit any collection and thread, and `?`
//! works on a reason.

use std::collections::{BTreeSet, HashSet};
use std::thread;

use ae_net::{Net, Reason};

#[test]
fn keys_can_be_sorted_hashed_and_sent_to_another_thread() {
    let mut el = ae_auto::EventLoop::<()>::new().unwrap();
    let listener = el.listen("127.0.0.1:0", el.service()).unwrap();
    let keys =
        (listener, el.connect(el.listener_address(listener).unwrap(), el.service()).unwrap());
    let collect = move || (BTreeSet::from([keys, keys]).len(), HashSet::from([keys, keys]).len());
    assert_eq!(thread::spawn(collect).join().unwrap(), (1, 1));
}

#[test]
fn a_reason_can_fail_into_anyhow() {
    let fail = || -> anyhow::Result<()> { Err(Reason::Aborted)? };
    assert!(matches!(fail().unwrap_err().downcast(), Ok(Reason::Aborted)));
}
