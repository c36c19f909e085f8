//! Time handlers, with their types erased and their names kept.

use std::any::type_name;

use crate::{EventLoop, Next, TimerEvent};

pub(crate) trait TimeHandler<S, B> {
    fn name(&self) -> &'static str;
    fn call(&mut self, el: &mut EventLoop<S, B>, state: &mut S, event: TimerEvent) -> Next;
}

pub(super) struct Repeating<F>(pub(super) F);

impl<S, B, F> TimeHandler<S, B> for Repeating<F>
where
    F: FnMut(&mut EventLoop<S, B>, &mut S, TimerEvent) -> Next,
{
    fn name(&self) -> &'static str {
        type_name::<F>()
    }

    fn call(&mut self, el: &mut EventLoop<S, B>, state: &mut S, event: TimerEvent) -> Next {
        (self.0)(el, state, event)
    }
}

pub(super) struct Once<F>(pub(super) Option<F>);

impl<S, B, F: FnOnce(&mut EventLoop<S, B>, &mut S)> TimeHandler<S, B> for Once<F> {
    fn name(&self) -> &'static str {
        type_name::<F>()
    }

    fn call(&mut self, el: &mut EventLoop<S, B>, state: &mut S, _: TimerEvent) -> Next {
        if let Some(handler) = self.0.take() {
            handler(el, state);
        }
        Next::Stop
    }
}
