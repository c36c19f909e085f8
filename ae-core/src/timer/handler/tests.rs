use std::io;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use super::*;
use crate::backend::{Fired, Watch};
use crate::{ApiState, Mask, Time, Turn};

/// A backend with no descriptors, whose clock stands still.
#[derive(Debug)]
struct FrozenClock;

impl ApiState for FrozenClock {
    fn create() -> io::Result<Self> {
        Ok(FrozenClock)
    }

    fn name(&self) -> &'static str {
        "still"
    }

    unsafe fn add_event(&mut self, _: RawFd, _: Mask, _: Mask) -> io::Result<Watch> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn del_event(&mut self, _: RawFd, _: Mask) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn poll(&mut self, _: Option<Duration>, _: &mut Fired) -> io::Result<()> {
        Ok(())
    }

    fn now(&self) -> Time {
        Time::from_nanos(1)
    }
}

type Loop = EventLoop<Vec<u8>, FrozenClock>;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Aligned;

/// Checks closures that capture `padding`, a byte and an `Rc` through each way in which a timer can
/// end: stopping, running once, being cancelled and being dropped with the loop.
fn keeps_and_drops_once<P: Copy + 'static>(padding: P) {
    let alive = Rc::new(());
    let closure = || {
        let mut held = (padding, 0, Rc::clone(&alive));
        move |_: &mut Loop, seen: &mut Vec<u8>, _| {
            let held = &mut held;
            assert!(std::hint::black_box(&raw const held.0).is_aligned());
            held.1 += 1;
            seen.push(held.1);
            if held.1 < 3 { Next::After(Duration::ZERO) } else { Next::Stop }
        }
    };
    let (mut el, mut seen) = (Loop::with_backend(FrozenClock), Vec::new());
    el.add_timer(Duration::ZERO, closure());
    let cancelled = el.add_timer(Duration::ZERO, closure());
    el.add_timer_at(Time::MAX, closure());
    let held = (padding, Rc::clone(&alive));
    el.call_after(Duration::ZERO, move |_, seen| {
        drop(held);
        seen.push(9);
    });
    el.cancel_timer(cancelled).unwrap();
    assert_eq!(Rc::strong_count(&alive), 4);
    for _ in 0..4 {
        el.turn(&mut seen, Turn::TIME_EVENTS | Turn::DONT_WAIT).unwrap();
    }
    assert_eq!(seen, [1, 9, 2, 3]);
    assert_eq!(Rc::strong_count(&alive), 2);
    drop(el);
    assert_eq!(Rc::strong_count(&alive), 1);
}

#[test]
fn closures_of_any_size_and_alignment_keep_their_state_and_drop_once() {
    keeps_and_drops_once(());
    keeps_and_drops_once([7usize; 1]);
    keeps_and_drops_once([7usize; 2]);
    keeps_and_drops_once([7usize; 100]);
    keeps_and_drops_once(7u128);
    keeps_and_drops_once(Aligned);
}

#[test]
fn the_name_is_that_of_what_the_user_wrote() {
    fn tick(_: &mut Loop, _: &mut Vec<u8>) {}
    assert!(Handler::<_, _>::once(tick).name().ends_with("::tick"));
    let large = [0u8; 100];
    let boxed = Handler::<Vec<u8>, FrozenClock>::repeating(move |_, seen, _| {
        seen.extend(large);
        Next::Stop
    });
    assert!(boxed.name().starts_with(module_path!()), "{}", boxed.name());
}
