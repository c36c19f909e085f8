//! Handles and channels.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ae_core::{ApiState, Handle, Sender};

use crate::support::*;

fn logging_channel(el: &mut El, capacity: usize) -> Sender<&'static str> {
    el.channel(capacity, |_, log, word| log.push(word)).unwrap()
}

pub(super) fn a_handle_wakes_posts_and_stops(kit: &Kit) {
    fn shareable<T: Clone + Send + Sync>() {}
    shareable::<Handle<Rc<()>, Box<dyn ApiState>>>();

    let mut el = kit.el();
    let (handle, remote) = (el.handle().unwrap(), el.handle().unwrap());
    assert_eq!(el.io_count(), 1, "handles share a waker");
    let waker = thread(move || {
        sleep(SHORT_SLEEP);
        remote.wake().unwrap();
    });
    assert_eq!(el.turn(&mut Log::new(), Turn::FULL).unwrap(), 1);
    waker.join();
    assert_sleeps(&mut el);

    handle.post(|_, log| log.push("first")).unwrap();
    handle.post(|_, log| log.push("second")).unwrap();
    handle.stop().unwrap();
    let mut log = Log::new();
    el.run(&mut log).unwrap();
    assert_eq!(log, ["first", "second"]);
}

pub(super) fn no_wake_is_lost(kit: &Kit) {
    const ROUNDS: usize = 2000;
    let mut el = kit.el();
    let handle = el.handle().unwrap();
    let (sent, seen) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let (source, sink) = (Arc::clone(&sent), Arc::clone(&seen));
    el.before_sleep(move |_, _| sink.store(source.load(SeqCst), SeqCst));
    let waker = thread(move || {
        for round in 1..=ROUNDS {
            sent.store(round, SeqCst);
            handle.wake().unwrap();
            // Each burst of wakes races with the loop's clearing of its waker. Wait until the loop
            // has seen the burst's last wake, which must not be lost.
            while round % 20 == 0 && seen.load(SeqCst) != round {
                sleep(MS / 20);
            }
        }
    });
    // A lost wake leaves the loop asleep and the thread waiting, so it shows as a hang.
    run_until_idle(&mut el);
    waker.join();
}

pub(super) fn the_loop_is_idle_once_the_last_sender_is_gone(kit: &Kit) {
    let mut el = kit.el();
    assert_sleeps(&mut el);
    let before = open_descriptors();
    for _ in 0..2 {
        let (handle, sender) = (el.handle().unwrap(), logging_channel(&mut el, 1));
        let worker = thread(move || {
            sleep(SHORT_SLEEP);
            sender.send("sent").unwrap();
            drop(sender);
            sleep(SHORT_SLEEP);
            handle.post(|_, log| log.push("posted")).unwrap();
        });
        assert_eq!(sorted(run_until_idle(&mut el)), ["posted", "sent"]);
        worker.join();
        assert_eq!((el.io_count(), &open_descriptors()), (0, &before));
    }
}

pub(super) fn every_message_arrives_once_and_in_order(kit: &Kit) {
    const EACH: usize = 500;
    let mut el = kit.el();
    let mut next = [0; 3];
    let handler = move |_: &mut El, log: &mut Log, (who, number): (usize, usize)| {
        assert_eq!(number, next[who]);
        next[who] += 1;
        log.push("message");
    };
    let sender = el.channel(8, handler).unwrap();
    let workers = [0, 1, 2].map(|who| {
        let sender = sender.clone();
        thread(move || (0..EACH).for_each(|number| sender.send((who, number)).unwrap()))
    });
    drop(sender);
    assert_eq!(run_until_idle(&mut el).len(), 3 * EACH);
    workers.into_iter().for_each(Thread::join);
}

pub(super) fn a_full_channel_gives_the_message_back(kit: &Kit) {
    let mut el = kit.el();
    assert_refused(el.channel(0, |_, _, ()| {}), ErrorKind::InvalidInput);
    let sender = logging_channel(&mut el, 1);
    sender.try_send("fits").unwrap();
    // On the loop's own thread `send` cannot wait.
    for refusal in [sender.try_send("more").unwrap_err(), sender.send("more").unwrap_err()] {
        assert!(refusal.is_full() && !refusal.is_closed());
        assert_eq!(refusal.into_inner(), "more");
    }
    assert_eq!(turn(&mut el, NO_WAIT), ["fits"]);
    sender.try_send("more").unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["more"]);
    assert_sleeps(&mut el);
}

pub(super) fn a_flood_starves_nothing(kit: &Kit) {
    let mut el = kit.el();
    let (handle, sender) = (el.handle().unwrap(), logging_channel(&mut el, 1000));
    for _ in 0..1000 {
        sender.send("message").unwrap();
        handle.post(|_, log| log.push("posted")).unwrap();
    }
    timer(&mut el, ZERO, "timer");
    let first = turn(&mut el, NO_WAIT);
    assert_eq!((first.len(), first.last()), (2 * 256 + 1, Some(&"timer")));
    drop((handle, sender));
    assert_eq!(run_until_idle(&mut el).len(), 2 * (1000 - 256));
}

pub(super) fn a_panic_loses_no_other_message(kit: &Kit) {
    let mut el = kit.el();
    let handle = el.handle().unwrap();
    handle.post(|_, _| planned_panic()).unwrap();
    handle.post(|_, log| log.push("posted")).unwrap();
    assert_turn_panics(&mut el, NO_WAIT);
    assert_eq!(turn(&mut el, NO_WAIT), ["posted"]);

    let sender = el.channel(2, |_, log, bad| if bad { planned_panic() } else { log.push("good") });
    let sender = sender.unwrap();
    sender.send(true).unwrap();
    sender.send(false).unwrap();
    assert_turn_panics(&mut el, NO_WAIT);
    assert_eq!(turn(&mut el, NO_WAIT), ["good"]);
}

pub(super) fn senders_outlive_the_loop(kit: &Kit) {
    make_sigpipe_fatal();
    let mut el = kit.el();
    let handle = el.handle().unwrap();
    let sender = el.channel(1, |_, _, _: Arc<u8>| {}).unwrap();
    let unhandled = Arc::new(1);
    sender.send(Arc::clone(&unhandled)).unwrap();
    let waiting = sender.clone();
    let blocked = thread(move || {
        let refusal = waiting.send(Arc::new(2)).unwrap_err();
        assert!(refusal.is_closed());
        assert_eq!(*refusal.into_inner(), 2);
    });
    sleep(SHORT_SLEEP);
    drop(el);
    blocked.join();
    assert_eq!(Arc::strong_count(&unhandled), 1);
    assert!(sender.try_send(unhandled).unwrap_err().is_closed());
    assert!(handle.wake().unwrap_err().is_closed());
    assert!(handle.stop().unwrap_err().to_string().contains("dropped"));
    let closure = handle.post(|_, log| log.push("given back")).unwrap_err().into_inner();
    let mut log = Log::new();
    closure(&mut kit.el(), &mut log);
    assert_eq!(log, ["given back"]);
}

pub(super) fn a_refused_waker_leaves_nothing_behind(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let before = open_descriptors();
    spy.fail_next.set(Some(libc::ENOMEM));
    assert_refused(el.handle(), ErrorKind::System);
    assert_eq!((el.io_count(), open_descriptors()), (0, before));
    el.handle().unwrap().post(|_, log| log.push("posted")).unwrap();
    assert_eq!(run_until_idle(&mut el), ["posted"]);
}

pub(super) fn a_child_gets_wakers_of_its_own(kit: &Kit) {
    let inherited = || open_descriptors().into_iter().filter(|fd| !fd.1).collect::<Vec<_>>();
    let before = inherited();
    let mut el = kit.el();
    let (handle, sender) = (el.handle().unwrap(), logging_channel(&mut el, 4));
    sender.send("parent").unwrap();
    fork(|| {
        assert!(sender.send("too early").unwrap_err().is_closed());
        el.after_fork().unwrap();
        assert_eq!(inherited(), before);
        sender.send("child").unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), ["child"]);
        assert_sleeps(&mut el);
        handle.wake().unwrap();
    })
    .join();
    let mut log = Log::new();
    assert_eq!(el.turn(&mut log, NO_WAIT).unwrap(), 1, "the child's wake reached the parent");
    assert_eq!(log, ["parent"]);
}

pub(super) fn a_child_needs_no_lock_of_a_vanished_thread(kit: &Kit) {
    let mut el = kit.el();
    let sender = logging_channel(&mut el, 1);
    sender.send("parent").unwrap();
    let contending_sender = sender.clone();
    let contender =
        thread(move || while contending_sender.try_send("no room").unwrap_err().is_full() {});
    let mut both = Some((el, sender));
    for _ in 0..8 {
        fork(|| drop(both.take())).join();
        fork(|| {
            let (mut el, sender) = both.take().unwrap();
            el.after_fork().unwrap();
            sender.send("child").unwrap();
            assert_eq!(turn(&mut el, NO_WAIT), ["child"]);
        })
        .join();
    }
    assert!(both.as_ref().unwrap().1.try_send("no room").unwrap_err().is_full());
    drop(both);
    contender.join();
}

pub(super) fn a_trigger_is_due_until_it_is_cleared(kit: &Kit) {
    let mut el = kit.el();
    let key = el.add_trigger(|_, log| log.push("trigger")).unwrap();
    let (trigger, remote) = (el[key].clone(), el[key].clone());
    let setter = thread(move || {
        sleep(SHORT_SLEEP);
        remote.set();
    });
    assert_eq!(turn(&mut el, Turn::FULL), ["trigger"]);
    setter.join();
    timer(&mut el, ZERO, "timer");
    assert_eq!(turn(&mut el, Turn::FULL), ["timer", "trigger"]);
    assert!(turn(&mut el, Turn::FILE_EVENTS | Turn::DONT_WAIT).is_empty());
    trigger.clear();
    assert_sleeps(&mut el);

    el.disable(key, Mask::READABLE).unwrap();
    assert!(run_until_idle(&mut el).is_empty());
    trigger.set();
    assert_eq!(el.prepare_sleep(&mut Log::new()).unwrap(), Some(ZERO));
    assert_eq!(turn(&mut el, Turn::FULL), ["trigger"]);
    el.remove(key).unwrap();
    assert_sleeps(&mut el);
}
