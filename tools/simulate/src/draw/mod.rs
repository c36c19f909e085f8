//! Drawing a case from a seed.
//!
//! Each case leaves out a random part of the kinds of step, so that the kinds that remain meet far
//! more often than they would with equal chances ("swarm testing"). Two cases in three go further:
//! they are short, and have one callback make many calls of only a few kinds.

mod openings;

use ae_net::EarlyInput;
use ae_net::sim::__private::Random;

use crate::Layer;
use crate::case::{Act, Call, Callback, Case, Conditions, Ending, Reader, Route, Spec, Step, Who};

const CALLBACKS: [Callback; 8] = {
    use Callback::*;
    [Open, Data, End, Drained, Timeout, Shutdown, Close, AcceptError]
};

/// How common each kind of call is, in the order of [`Call`].
const CALL_WEIGHTS: [u64; 23] =
    [20, 4, 4, 1, 6, 4, 6, 8, 4, 6, 4, 4, 8, 8, 5, 5, 5, 2, 1, 2, 3, 3, 2];

struct Draw {
    random: Random,
    /// The length of a long message in this case.
    scale: usize,
    repeated_len: Option<usize>,
    services: usize,
    call_weights: [u64; 23],
    act_weights: [u64; 9],
    arm_weights: [u64; 8],
}

pub(crate) fn case(seed: u64, layer: Layer) -> Case {
    let mut random = Random(seed);
    let mut draw = Draw {
        scale: if random.chance(0.04) { 300_000 } else { 300 },
        repeated_len: None,
        services: 1 + random.below(4) as usize,
        call_weights: swarm(&mut random, CALL_WEIGHTS),
        act_weights: swarm(&mut random, [30, 12, 4, 8, 3, 3, 2, 3, 2]),
        arm_weights: swarm(&mut random, [4, 6, 4, 2, 2, 2, 3, 1]),
        random,
    };
    let mut network = Conditions {
        layer,
        delay: draw.pick(&[0, 0, 1, 20]),
        buffer: draw.scale * draw.pick(&[1, 2, 10, 100]) / 6,
        failure_rate: draw.pick(&[0.0, 0.0, 0.0, 0.05]),
        budget: draw.sometimes(0.15, |draw| 10 * draw.len()),
        completions: draw.random.chance(0.3),
        hello_time: 0,
    };
    let mut services: Vec<Spec> = (0..draw.services).map(|_| draw.spec(layer)).collect();
    let is_focused = draw.random.chance(0.67);
    if is_focused {
        draw.focus(&mut services);
    }
    let count = if is_focused { 3 } else { draw.pick(&[10, 30, 100]) };
    let has_opening = draw.scale < 1000 && draw.random.chance(0.35);
    let mut steps =
        if has_opening { draw.opening(&mut network, &mut services) } else { Vec::new() };
    // Most cases begin with connections that have input, and with callbacks that all act.
    for index in 0..=draw.random.below(3) as usize {
        let route = draw.pick(&[Route::Tcp, Route::AdoptTcp, Route::AdoptUnix]);
        let opening = draw.sometimes(0.25, |draw| Step::Call(Call::Open(draw.service(), route)));
        steps.push(opening.unwrap_or_else(|| draw.dial()));
        steps.extend(draw.sometimes(0.3, |_| Step::Peer(index, Act::Read(0))));
        steps.extend(draw.sometimes(0.7, |draw| Step::Peer(index, Act::Send(draw.len()))));
        steps.extend(draw.sometimes(0.4, |_| Step::Peer(index, Act::End)));
    }
    steps.extend((0..if is_focused { 3 } else { draw.pick(&[0, 3, 10]) }).map(|_| draw.arm()));
    steps.extend((0..count).map(|_| draw.step()));
    steps.push(Step::Wait(draw.pick(&[50, 50, 1200])));
    let grace = draw.pick(&[0, 100, 20_000, 20_000]);
    let ending = {
        use Ending::*;
        draw.pick(&[
            BothSidesFinish,
            CloseWhilePeersStall,
            PeersReset,
            Shutdown(grace),
            DropTheLoop,
        ])
    };
    // More handshakes come at once than a turn has time for.
    if layer == Layer::Records && !has_opening && draw.random.chance(0.15) {
        (network.hello_time, services[0].filtered) = (draw.pick(&[1, 30]), true);
        services[0].handshake = draw.pick(&[10_000, 5 * network.hello_time]);
        let at = draw.random.below(steps.len() as u64) as usize;
        steps.splice(at..at, vec![Step::Dial { service: 0, unix: false }; 8]);
    }
    Case { seed, network, services, steps, ending }
}

/// Leaves out some of the kinds, and makes some others common.
fn swarm<const N: usize>(random: &mut Random, weights: [u64; N]) -> [u64; N] {
    let factors: &[u64] = if random.chance(0.4) { &[0, 0, 0, 1] } else { &[0, 0, 1, 1, 1, 6] };
    weights.map(|weight| weight * factors[random.below(factors.len() as u64) as usize])
}

impl Draw {
    /// Narrows the case down to one callback, which every service has, and to four kinds of call.
    fn focus(&mut self, services: &mut [Spec]) {
        let chosen = self.weighted([3, 3, 3, 1, 1, 1, 2, 0]);
        (self.arm_weights, self.call_weights) = ([0; 8], [0; 23]);
        self.arm_weights[chosen] = 1;
        (0..4).for_each(|_| {
            self.call_weights[self.weighted(CALL_WEIGHTS.map(|weight| weight.min(4)))] = 1
        });
        services.iter_mut().for_each(|spec| spec.callbacks.push(CALLBACKS[chosen]));
    }

    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.random.below(options.len() as u64) as usize]
    }

    fn weighted<const N: usize>(&mut self, weights: [u64; N]) -> usize {
        let mut left = self.random.below(weights.iter().sum());
        let is_hit = |&weight: &u64| left.checked_sub(weight).map(|rest| left = rest).is_none();
        weights.iter().position(is_hit).unwrap_or(0)
    }

    fn len(&mut self) -> usize {
        let most = self.pick(&[self.scale / 30, self.scale, self.scale, 3 * self.scale]);
        // Lengths repeat, so that a message is often exactly as long as a limit.
        let new = 1 + self.random.below(most as u64) as usize;
        if self.random.chance(0.25) { *self.repeated_len.get_or_insert(new) } else { new }
    }

    fn time(&mut self) -> u64 {
        let most = self.pick(&[30, 600, 600, 3000]);
        1 + self.random.below(most)
    }

    fn sometimes<T>(&mut self, probability: f64, value: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.random.chance(probability).then(|| value(self))
    }

    fn spec(&mut self, layer: Layer) -> Spec {
        let (low, frame, share) = (self.len() / 4, self.len(), self.pick(&[0.3, 0.7, 0.9]));
        let high = low + self.len();
        Spec {
            callbacks: CALLBACKS.into_iter().filter(|_| self.random.chance(share)).collect(),
            reader: {
                use Reader::*;
                self.pick(&[
                    All,
                    Echo,
                    Echo,
                    Frames(frame),
                    Answers(1 + frame / 20),
                    Pacing(frame),
                    Nothing,
                ])
            },
            filtered: self.random.chance(if layer == Layer::Tls { 0.8 } else { 0.3 }),
            outlasts_clients: self.random.chance(0.15),
            marks: (low, high),
            max_input: self.sometimes(0.3, Draw::len).unwrap_or(16 << 20),
            max_output: self.sometimes(0.3, |draw| high + 3 * draw.len()).unwrap_or(64 << 20),
            max_connections: self.pick(&[1, 2, 1000, 1000, 1000, 1000]),
            pause_when_full: self.pick(&[None, None, Some(true), Some(false)]),
            close_on_end: self.pick(&[None, None, Some(true), Some(false)]),
            idle: self.sometimes(0.35, |draw| 20 + draw.time()),
            read: self.sometimes(0.25, |draw| 20 + draw.time()),
            keepalive: self.sometimes(0.25, |_| 1000),
            connect: self.sometimes(0.5, Draw::time).unwrap_or(10_000),
            handshake: self.sometimes(0.3, Draw::time).unwrap_or(10_000),
            close: self.sometimes(0.7, Draw::time).unwrap_or(5000),
            linger: self.sometimes(0.7, Draw::time).unwrap_or(3000),
        }
    }

    fn dial(&mut self) -> Step {
        if self.random.chance(0.1) {
            return Step::DialWithHeader {
                service: self.service(),
                secure: self.service(),
                header: self.len(),
                early: self.pick(&[
                    EarlyInput::Handshake,
                    EarlyInput::Handshake,
                    EarlyInput::Refuse,
                ]),
            };
        }
        Step::Dial { service: self.service(), unix: self.random.chance(0.25) }
    }

    fn service(&mut self) -> usize {
        self.random.below(self.services as u64) as usize
    }

    fn step(&mut self) -> Step {
        match self.weighted([2, 14, 9, 6, 4, 7, 1]) {
            0 => self.dial(),
            1 => Step::Peer(self.random.below(6) as usize, self.act()),
            2 => Step::Call(self.call()),
            3 => self.arm(),
            4 => Step::Turn,
            5 => Step::Wait(self.time()),
            _ => Step::Shortage(self.time()),
        }
    }

    fn arm(&mut self) -> Step {
        let callback = CALLBACKS[self.weighted(self.arm_weights)];
        Step::Arm(callback, (0..=self.random.below(8)).map(|_| self.call()).collect())
    }

    fn act(&mut self) -> Act {
        use Act::*;
        let (len, some) = (self.len(), self.pick(&[0, 1, 1]));
        [Send(len), Read(some * len / 2), ReadAll, End, Leave, Reset, Vanish, BadRecord, Alert]
            [self.weighted(self.act_weights)]
    }

    fn who(&mut self) -> Who {
        let link = Who::Link(self.random.below(6) as usize);
        self.pick(&[Who::This, Who::This, Who::Newest, link, link])
    }

    fn call(&mut self) -> Call {
        use Call::*;
        let (who, len, time, service) = (self.who(), self.len(), self.time(), self.service());
        let route = {
            use Route::*;
            let name = Name { refused: self.pick(&[0, 1, 2]), silent: self.pick(&[0, 1, 2]) };
            let rare = self.pick(&[Crowded(time), Refused, Missing, Silent, DeadName, UnknownName]);
            self.pick(&[Tcp, Tcp, Unix, AdoptTcp, AdoptUnix, name, rare])
        };
        let calls = [
            Write(who, len),
            Share(who, len * self.pick(&[1, 8])),
            File(who, len),
            ShrinkingFile(who),
            Feed(who, 3 * len),
            Flush(who),
            Pause(who),
            Resume(who),
            CloseWrite(who),
            Close(who),
            Abort(who),
            Relay(who, self.who()),
            Open(service, route),
            Proxy(who, service, route),
            Move(who, service),
            StartFilter(who, service, self.pick(&[EarlyInput::Refuse, EarlyInput::Handshake])),
            HandOver(who, service),
            SetTimeouts(
                who,
                self.sometimes(0.5, |_| 20 + time),
                self.sometimes(0.5, |draw| 20 + draw.time()),
            ),
            CloseListener(service),
            Shutdown(self.pick(&[0, time, 20_000])),
            Nest(self.pick(&[0, time])),
            Busy(time),
            Panic,
        ];
        calls[self.weighted(self.call_weights)]
    }
}
