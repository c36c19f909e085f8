//! The first steps of some cases, which take a connection to a state that random steps seldom reach.
//! Each fits the first service to its purpose, and leaves the other settings as they were drawn.

use ae_net::EarlyInput;

use super::Draw;
use crate::case::Step::{self, Peer, Wait};
use crate::case::{Act, Call, Callback, Conditions, Reader, Route, Spec, Who};

const FIRST: Who = Who::Link(0);

impl Draw {
    pub(super) fn opening(
        &mut self,
        network: &mut Conditions,
        services: &mut Vec<Spec>,
    ) -> Vec<Step> {
        let mut other = self.spec(network.layer);
        let (spec, second) = (&mut services[0], self.services);
        spec.callbacks.extend([Callback::Open, Callback::Data, Callback::Close]);
        other.callbacks.push(Callback::Data);
        let dial = Step::Dial { service: 0, unix: self.random.chance(0.3) };
        let (write, send) = (Call::Write(FIRST, 3 * self.scale), Act::Send(self.len()));
        let (opened, stall) = (vec![dial.clone(), Wait(150)], Peer(0, Act::Read(0)));
        let steps = match self.weighted([6, 6, 6, 16, 16, 20, 6, 3, 5, 4, 4, 3]) {
            // The peer's alert waits unread, and a reset follows it.
            0 => {
                spec.filtered = true;
                let (pause, alert) = (Step::Call(Call::Pause(FIRST)), Peer(0, Act::Alert));
                let then =
                    Step::Call(self.pick(&[write, Call::CloseWrite(FIRST), Call::Close(FIRST)]));
                let reset = vec![Peer(0, Act::Reset), Wait(50), then];
                [opened, vec![pause, alert, Wait(50)], reset].concat()
            }
            // The peer takes a long reply in small parts, each shortly before the idle timeout.
            1 => {
                (spec.idle, spec.read, spec.max_output) = (Some(400), None, 64 << 20);
                let reads = (0..4).flat_map(|_| [Wait(300), Peer(0, Act::Read(self.len() / 8))]);
                [opened, vec![stall, Step::Call(write)], reads.collect()].concat()
            }
            // An adopted connection has many requests to answer, and its output stalls.
            2 => {
                (spec.filtered, spec.pause_when_full) = (false, None);
                spec.reader = Reader::Answers(1);
                let route = self.pick(&[Route::AdoptTcp, Route::AdoptUnix]);
                let requests = Peer(0, Act::Send(4 * self.scale));
                vec![Step::Call(Call::Open(0, route)), stall, requests, Wait(1000)]
            }
            // A connection fails while it is paused, and may have input that it has not offered.
            3 => {
                let mut steps = [opened, vec![stall, Step::Call(Call::Pause(FIRST))]].concat();
                steps.extend(self.sometimes(0.8, |_| Peer(0, send)));
                steps.extend(self.sometimes(0.5, |_| Step::Call(write)));
                let then = [Call::Resume(FIRST), Call::Close(FIRST), Call::Shutdown(100)];
                let then = Step::Call(self.pick(&then));
                steps.extend([Wait(50), Peer(0, Act::Reset), Wait(self.time()), then, Wait(600)]);
                steps
            }
            // One peer of a relay stalls, and the other sends more than fits and then may fail or end.
            4 => {
                let route = self.pick(&[Route::Tcp, Route::Tcp, Route::Unix, Route::Missing]);
                let proxy = Step::Call(Call::Proxy(FIRST, second, route));
                let last = self.pick(&[Act::Reset, Act::Reset, Act::End, Act::Leave, send]);
                let flood = Peer(0, Act::Send(network.buffer.min(3 * self.scale) * 7 / 2));
                let mut steps = vec![proxy, Wait(150), Peer(1, Act::Read(0)), flood, Wait(200)];
                steps.extend([Peer(0, last), Wait(50), Peer(1, send), Wait(self.time())]);
                [opened, steps].concat()
            }
            // A connection changes while it has output queued.
            5 => {
                let early = self.pick(&[EarlyInput::Refuse, EarlyInput::Handshake]);
                let start = Call::StartFilter(FIRST, second, early);
                let change =
                    self.pick(&[start, Call::Move(FIRST, second), Call::HandOver(FIRST, second)]);
                (spec.filtered, other.filtered) = (false, matches!(change, Call::StartFilter(..)));
                let calls = [Call::Write(FIRST, network.buffer.min(600) * 2 + self.len()), change];
                let mut steps =
                    vec![Step::Arm(Callback::Data, calls.into()), Peer(0, Act::Send(1))];
                if self.random.chance(0.7) {
                    steps = calls.map(Step::Call).into();
                }
                steps.extend([Wait(50), Peer(0, send), Step::Call(Call::Write(FIRST, 1))]);
                steps.extend([Wait(self.time()), Peer(0, Act::ReadAll), Wait(600)]);
                steps.extend(
                    self.sometimes(0.2, |_| [Peer(0, Act::Vanish), Wait(3300)])
                        .into_iter()
                        .flatten(),
                );
                [opened, vec![stall], steps].concat()
            }
            // A stop finds a handshake that has stalled.
            6 => {
                spec.filtered = true;
                let stop = Step::Call(Call::Shutdown(20_000));
                vec![dial, stall, Wait(self.pick(&[0, 50])), stop, Wait(self.time())]
            }
            // A listener is full, and then has room again.
            7 => {
                (spec.filtered, spec.max_connections) = (false, 1);
                spec.callbacks.push(Callback::AcceptError);
                let abort = vec![Wait(500), Step::Call(Call::Abort(FIRST))];
                [opened.clone(), opened.clone(), abort, opened].concat()
            }
            // A stop finds a client, and a connection that outlasts it.
            8 => {
                (spec.outlasts_clients, other.outlasts_clients) = (false, true);
                let open = Call::Open(second, Route::Tcp);
                let again = Step::Arm(Callback::Close, vec![open]);
                let stop = Step::Call(Call::Shutdown(20_000));
                [opened, vec![Step::Call(open), again, stop, Peer(0, Act::End), Wait(600)]].concat()
            }
            // A peer ends its input, and then leaves without reading its answer.
            9 => {
                (spec.filtered, spec.close_on_end) = (false, Some(false));
                let answer =
                    vec![stall, Step::Call(Call::Write(FIRST, 1)), Peer(0, Act::End), Wait(50)];
                let leave = vec![Peer(0, Act::Leave), Wait(1), Step::Call(Call::Close(FIRST))];
                [opened, answer, leave].concat()
            }
            // One connection keeps a little input, and another takes the loop past its budget.
            10 => {
                (network.budget, spec.reader) = (Some(8000), Reader::Nothing);
                (other.max_output, other.filtered) = (64 << 20, false);
                let greedy = [Call::Open(second, Route::Silent), Call::Write(Who::Newest, 20_000)];
                [opened, vec![Peer(0, Act::Send(9)), Wait(50)], greedy.map(Step::Call).into()]
                    .concat()
            }
            // More bytes wait than one turn may read, or are written than the budget allows.
            _ => {
                (spec.filtered, spec.max_input, spec.max_output) = (false, 16 << 20, 64 << 20);
                spec.reader = self.pick(&[Reader::All, Reader::Nothing, Reader::Frames(100_000)]);
                (network.buffer, network.delay) = (2 << 20, 0);
                network.budget = self.pick(&[None, None, Some(100_000)]);
                // Tiny messages would make this many bytes slow to judge, also after a move.
                other.reader = spec.reader;
                services[1..].iter_mut().for_each(|one| one.reader = other.reader);
                let burst = match network.budget {
                    Some(_) => vec![Step::Call(Call::Write(FIRST, 400_000)); 4],
                    None => vec![Peer(0, Act::Send(1_300_000))],
                };
                [opened, burst, vec![Wait(50)]].concat()
            }
        };
        services.push(other);
        steps
    }
}
