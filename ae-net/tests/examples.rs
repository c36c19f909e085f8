//! Runs the short examples as programs, on each backend.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixListener;
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;
use test_support::example::{Example, PATIENCE, on_each_backend};

/// `AE_PROXY_MIB` sets how much is sent.
#[test]
fn the_proxy_carries_a_fast_sender_to_a_slow_reader_in_bounded_memory() {
    let mib: u64 = std::env::var("AE_PROXY_MIB").map_or(48, |text| text.parse().unwrap());
    let base = test_support::pattern(1 << 16);
    let block = |number: u64| [&number.to_le_bytes(), &base[8..]].concat();
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    let args = ["127.0.0.1:0", &target.local_addr().unwrap().to_string()];

    on_each_backend("proxy", &args, |proxy| {
        let mut client = proxy.connect();
        let (mut server, _) = target.accept().unwrap();
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                (0..mib * 16).for_each(|number| client.write_all(&block(number)).unwrap());
                client.shutdown(Shutdown::Write).unwrap();
            });
            thread::sleep(Duration::from_millis(300));
            let mut got = vec![0; base.len()];
            for number in 0..mib * 16 {
                server.read_exact(&mut got).unwrap();
                assert!(got == block(number), "block {number} is damaged");
                thread::sleep(Duration::from_micros(300));
            }
        });
        assert_eq!(server.read_to_end(&mut Vec::new()).unwrap(), 0, "the half-close is passed on");
        server.write_all(b"thanks").unwrap();
        drop(server);
        assert_eq!(io::read_to_string(client).unwrap(), "thanks");

        if cfg!(target_os = "linux") {
            let status =
                std::fs::read_to_string(format!("/proc/{}/status", proxy.child.id())).unwrap();
            let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
            println!("{mib} MiB passed through a peak of {peak} KiB");
            assert!(peak.parse::<u32>().unwrap() < 24 << 10, "{peak} KiB");
        }
    });
}

#[test]
fn the_proxy_passes_on_a_reset_and_reports_the_counts_of_that_pair() {
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    let args = ["127.0.0.1:0", &target.local_addr().unwrap().to_string()];
    on_each_backend("proxy", &args, |proxy| {
        for client_fails in [true, false] {
            let mut client = proxy.connect();
            let (mut server, _) = target.accept().unwrap();
            server.set_read_timeout(Some(PATIENCE)).unwrap();
            client.write_all(b"question").unwrap();
            server.read_exact(&mut [0; 8]).unwrap();
            server.write_all(b"yes").unwrap();
            client.read_exact(&mut [0; 3]).unwrap();

            let (failing, other) = if client_fails { (client, server) } else { (server, client) };
            SockRef::from(&failing).set_linger(Some(Duration::ZERO)).unwrap();
            drop(failing);
            assert_eq!(
                io::read_to_string(other).unwrap_err().kind(),
                io::ErrorKind::ConnectionReset
            );
            let line = proxy.line().unwrap();
            assert!(line.starts_with("proxy: Connection reset"), "{line}");
            assert!(
                line.ends_with("after 8 bytes from the client and 3 from the target"),
                "{line}"
            );
        }
    });
}

#[test]
fn the_proxy_resets_a_client_whose_target_cannot_be_reached() {
    // Nothing listens on the port of a connection's own end, and nothing else can take that port.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let holder = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let target = holder.local_addr().unwrap().to_string();
    on_each_backend("proxy", &["127.0.0.1:0", &target], |proxy| {
        // The reset may come so soon that the connect reports it.
        let outcome = TcpStream::connect(proxy.address()).and_then(|client| {
            client.set_read_timeout(Some(PATIENCE))?;
            io::read_to_string(client)
        });
        assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
        let line = proxy.line().unwrap();
        assert!(line.starts_with("proxy: cannot connect"), "{line}");
    });
}

#[test]
fn hello_answers_pipelined_requests() {
    on_each_backend("hello", &["127.0.0.1:0"], |hello| {
        for _ in 0..8 {
            let get = "GET / HTTP/1.1\r\nHost: here\r\n\r\n";
            let reply = hello.ask(&format!("{get}{get}POST / HTTP/1.1\r\n\r\n{get}"));
            assert_eq!(reply.matches("\r\n\r\nhello\n").count(), 2, "{reply}");
            assert!(reply.contains(" 405 "), "{reply}");
        }
    });
}

#[test]
fn hello_closes_only_when_asked() {
    on_each_backend("hello", &["127.0.0.1:0"], |hello| {
        for (head, answers) in [
            ("GET / HTTP/1.0", 1),
            ("GET / HTTP/1.1\r\nConnection: close", 1),
            ("GET / HTTP/1.1\r\nconnection:Close", 1),
            ("GET / HTTP/1.1\r\nConnection: keep-alive", 2),
            ("GET / HTTP/1.1\r\nUser-Agent: speaks HTTP/1.0", 2),
        ] {
            let reply = hello.ask(&format!("{head}\r\n\r\n").repeat(2));
            assert_eq!(reply.matches("hello\n").count(), answers, "{head}");
        }
    });
}

#[test]
fn the_barrier_example_logs_what_it_echoes() {
    let log = format!("{}/barrier-{}.log", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    on_each_backend("barrier", &[&log], |barrier| {
        let message = format!("for {}\n", barrier.child.id());
        assert_eq!(barrier.ask(&message), message);
        assert!(std::fs::read_to_string(&log).unwrap().ends_with(&message));
    });
    std::fs::remove_file(log).unwrap();
}

#[test]
#[cfg(target_os = "linux")]
fn the_barrier_example_does_not_echo_what_it_cannot_log() {
    on_each_backend("barrier", &["/dev/full"], |barrier| {
        assert_eq!(barrier.ask("lost\n"), "");
        assert!(std::iter::from_fn(|| barrier.line()).any(|line| line.contains("sync the log")));
    });
}

#[test]
fn chat_passes_lines_to_the_others_and_says_goodbye() {
    fn hears(mut client: &TcpStream, expected: &str) {
        let mut heard = vec![0; expected.len()];
        client.read_exact(&mut heard).unwrap();
        assert_eq!(String::from_utf8_lossy(&heard), expected);
    }

    on_each_backend("chat", &["127.0.0.1:0"], |chat| {
        let (mut ann, mut bob) = (chat.connect(), chat.connect());
        ann.write_all(b"ann\r\n").unwrap();
        hears(&ann, "Your name?\n* ann joined\n");
        bob.write_all(b"bob\nhello\nhalf a ").unwrap();
        hears(&bob, "Your name?\n* bob joined\n");
        hears(&ann, "* bob joined\nbob: hello\n");
        bob.write_all(b"line\n").unwrap();
        hears(&ann, "bob: half a line\n");
        bob.write_all(&[b'x'; 5000]).unwrap();
        hears(&ann, "* bob left\n");

        chat.terminate();
        assert_eq!(io::read_to_string(ann).unwrap(), "* closing\n");
        assert_eq!(chat.line(), None);
    });
}

/// A client of `chat` that has given its name.
struct Member(BufReader<TcpStream>);

impl Member {
    /// More lines than the server and the kernel's buffers hold for a member, at about 1 KB each.
    const FLOOD: usize = 12_000;

    fn join(chat: &Example, name: &str) -> Member {
        let mut member = Member(BufReader::new(chat.connect()));
        // A fixed size keeps the kernel from growing the buffer until it holds a whole flood.
        SockRef::from(member.0.get_ref()).set_recv_buffer_size(128 << 10).unwrap();
        writeln!(member.0.get_ref(), "{name}").unwrap();
        assert_eq!([member.line(), member.line()], ["Your name?", &format!("* {name} joined")]);
        member
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        assert_eq!(line.pop(), Some('\n'), "the stream ended");
        line
    }

    /// Sends `count` numbered lines of `width` bytes, and reads nothing.
    fn paste(&self, count: usize, width: usize) -> io::Result<()> {
        let padding = "x".repeat(width);
        let text: String = (0..count).map(|number| format!("{number} {padding}\n")).collect();
        self.0.get_ref().write_all(text.as_bytes())
    }

    /// Reads the pastes of `senders`, which must be whole and in order, and calls `pace` after each
    /// of their lines. It returns the other lines.
    fn hear(&mut self, senders: &[&str], count: usize, pace: impl Fn()) -> Vec<String> {
        let (mut heard, mut others) = (vec![0; senders.len()], Vec::new());
        while heard.iter().any(|&heard| heard < count) {
            let line = self.line();
            let (name, text) = line.split_once(": ").unwrap_or_default();
            if let Some(sender) = senders.iter().position(|&sender| sender == name) {
                assert_eq!(text.split(' ').next().unwrap(), heard[sender].to_string());
                heard[sender] += 1;
                pace();
            } else {
                others.push(line);
            }
        }
        others
    }
}

#[test]
fn chat_passes_on_a_paste_of_short_lines_from_a_sender_that_never_reads() {
    on_each_backend("chat", &["127.0.0.1:0"], |chat| {
        // A long name makes the output many times as large as the paste.
        let name = "n".repeat(60);
        let readers = ["ann", "bob"].map(|name| Member::join(chat, name));
        let (sender, name) = (Member::join(chat, &name), name.as_str());
        thread::scope(|scope| {
            for mut reader in readers {
                scope.spawn(move || {
                    reader.hear(&[name], 100_000, || {});
                    while reader.line() != format!("* {name} left") {}
                });
            }
            sender.paste(100_000, 4).unwrap();
            sender.0.get_ref().shutdown(Shutdown::Write).unwrap();
        });
    });
}

#[test]
fn chat_lets_senders_take_turns_in_bounded_memory() {
    on_each_backend("chat", &["127.0.0.1:0"], |chat| {
        let names = ["ann", "bob", "cat"];
        let mut reader = Member::join(chat, "reader");
        let senders = names.map(|name| Member::join(chat, name));
        thread::scope(|scope| {
            for sender in &senders {
                scope.spawn(|| sender.paste(Member::FLOOD, 1000).unwrap());
                scope.spawn(|| io::copy(&mut sender.0.get_ref(), &mut io::sink()).unwrap());
            }
            thread::sleep(Duration::from_secs(1));
            // Every sender is waiting now. None may have to wait for the whole of another's paste.
            let mut heard = [0; 3];
            while heard != [Member::FLOOD; 3] {
                let line = reader.line();
                let Some((name, text)) = line.split_once(": ") else { continue };
                let sender = names.iter().position(|&sender| sender == name).unwrap();
                assert_eq!(text.split(' ').next().unwrap(), heard[sender].to_string());
                heard[sender] += 1;
                let all_had_turns = heard.iter().all(|&lines| lines > Member::FLOOD / 4);
                assert!(heard[sender] < Member::FLOOD || all_had_turns, "{heard:?}");
            }
            if cfg!(target_os = "linux") {
                let status =
                    std::fs::read_to_string(format!("/proc/{}/status", chat.child.id())).unwrap();
                let peak =
                    status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
                assert!(peak.parse::<u32>().unwrap() < 24 << 10, "{peak} KiB");
            }
            chat.terminate();
        });
    });
}

#[test]
fn chat_keeps_a_slow_reader_and_a_silent_sender_for_longer_than_a_stall() {
    on_each_backend("chat", &["127.0.0.1:0"], |chat| {
        let (mut slow, mut sender) = (Member::join(chat, "slow"), Member::join(chat, "sender"));
        let hurry = Instant::now() + Duration::from_secs(8);
        thread::scope(|scope| {
            scope.spawn(|| sender.paste(Member::FLOOD, 1000).unwrap());
            // This is too slow to drain the server's queue in that time, so only the kernel's queue
            // shows the progress.
            slow.hear(&["sender"], Member::FLOOD, || {
                if Instant::now() < hurry {
                    thread::sleep(Duration::from_millis(6));
                }
            });
        });
        slow.0.get_ref().write_all(b"thanks\n").unwrap();
        assert_eq!(sender.line(), "slow: thanks");
    });
}

#[test]
fn chat_drops_only_a_member_that_stalls_while_others_come_and_go() {
    on_each_backend("chat", &["127.0.0.1:0"], |chat| {
        let [mut stalled, leaver, mut reader, sender] =
            ["stalled", "leaver", "reader", "sender"].map(|name| Member::join(chat, name));
        thread::scope(|scope| {
            scope.spawn(|| sender.paste(Member::FLOOD, 1000).unwrap());
            let hearing = scope.spawn(|| {
                let mut others = reader.hear(&["sender"], Member::FLOOD, || {});
                while others.len() < 6 {
                    others.push(reader.line());
                }
                others.sort();
                others
            });
            // By now the room is waiting for the member that has stalled.
            thread::sleep(Duration::from_secs(1));
            drop(leaver);
            assert!(chat.ask("visitor\nhello\n").contains("* visitor joined\n"));
            let expected = [
                "* leaver left",
                "* sender joined",
                "* stalled left",
                "* visitor joined",
                "* visitor left",
                "visitor: hello",
            ];
            assert_eq!(hearing.join().unwrap(), expected);
        });
        let end = io::copy(&mut stalled.0, &mut io::sink());
        assert_eq!(end.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
    });
}

#[test]
fn chat_says_goodbye_to_a_sender_that_is_held_back() {
    on_each_backend("chat", &["127.0.0.1:0"], |chat| {
        let [stalled, mut sender] = ["stalled", "sender"].map(|name| Member::join(chat, name));
        sender.0.get_ref().set_write_timeout(Some(Duration::from_millis(300))).unwrap();
        // The paste ends early if the kernel's buffers cannot hold it.
        _ = sender.paste(Member::FLOOD, 1000);
        chat.terminate();
        while sender.line() != "* closing" {}
        drop((stalled, sender));
        assert_eq!(chat.line(), None);
    });
}

#[test]
fn reconnect_backs_off_and_starts_afresh_after_a_success() {
    let path = std::env::temp_dir().join(format!("ae-reconnect-{}.sock", std::process::id()));
    on_each_backend("reconnect", &[path.to_str().unwrap()], |client| {
        for delay in ["next try in 100ms", "next try in 200ms"] {
            let line = client.line().unwrap();
            assert!(line.starts_with("cannot connect") && line.ends_with(delay), "{line}");
        }
        let server = UnixListener::bind(&path).unwrap();
        assert!((0..5).any(|_| client.line().unwrap() == "connected"));
        server.accept().unwrap().0.write_all(b"news\n").unwrap();
        assert_eq!(client.line().unwrap(), "> news");
        assert_eq!(client.line().unwrap(), "closed by the peer; next try in 100ms");
        assert_eq!(client.line().unwrap(), "connected");
        std::fs::remove_file(&path).unwrap();
    });
}

#[test]
fn the_supervisor_restarts_a_failure_and_passes_on_a_request_to_end() {
    let script = r#"
        if [ ! -e "$0-$PPID" ]; then touch "$0-$PPID"; printf 'first\nunfinished'; exit 3; fi
        rm "$0-$PPID"
        trap 'echo bye; exit 4' TERM
        echo second
        for _ in $(seq 600); do sleep 0.1; done
    "#;
    let marker = format!("{}/supervised", env!("CARGO_TARGET_TMPDIR"));
    on_each_backend("supervisor", &["sh", "-c", script, &marker], |supervisor| {
        for expected in ["| first", "| unfinished", "ended with exit status: 3"] {
            assert_eq!(supervisor.line().unwrap(), expected);
        }
        assert!(supervisor.line().unwrap().starts_with("started process"));
        assert_eq!(supervisor.line().unwrap(), "| second");
        supervisor.terminate();
        let rest: Vec<_> = std::iter::from_fn(|| supervisor.line()).collect();
        assert_eq!(rest, ["got SIGTERM", "| bye", "ended with exit status: 4"]);
    });
}

#[test]
fn activated_serves_a_client_that_came_before_it_started() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(b"early").and_then(|()| client.shutdown(Shutdown::Write)).unwrap();
    // This is systemd's protocol: the socket is descriptor 3, and the environment says whose it is.
    let mut server = std::process::Command::new("sh")
        .args(["-c", r#"LISTEN_FDS=1 LISTEN_PID=$$ exec "$0" 3<&0 </dev/null >/dev/null"#])
        .arg(test_support::example::build("activated"))
        .stdin(std::os::fd::OwnedFd::from(listener))
        .spawn()
        .unwrap();
    let reply = io::read_to_string(client);
    server.kill().and_then(|()| server.wait()).unwrap();
    assert_eq!(reply.unwrap(), "early");
}
