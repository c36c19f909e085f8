//! The example `smtp_sink`, run as a program.

use std::fs;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use rustls::ProtocolVersion;
use socket2::Socket;
use test_support::skip;

use crate::configs::{AUTHORITY, LOCALHOST};
use crate::openssl::{Running, has_openssl};
use crate::peer::Peer;
use crate::rig::Rig;

suite!(over_tcp:
    smtplib_delivers_with_and_without_tls,
    openssl_delivers,
    commands_keep_their_order_and_starttls_resets_it,
    plain_text_behind_starttls_is_never_executed,
    limits_and_write_errors_are_answered,
);

static PROGRAM: LazyLock<String> = LazyLock::new(|| test_support::example::build("smtp_sink"));

const ENVELOPE: [(&str, &str); 3] =
    [("MAIL FROM:<a@example.com>", "250"), ("RCPT TO:<b@example.com>", "250"), ("DATA", "354")];

struct Sink {
    _program: Running,
    rig: Rig,
    port: String,
    ca: String,
    dir: PathBuf,
}

impl Sink {
    fn start(mut rig: Rig) -> Sink {
        let [ca, cert, key] = AUTHORITY.write(&LOCALHOST, &rig.dir.0);
        let (dir, mut command) = (rig.dir.0.join("mail"), Command::new(&*PROGRAM));
        command.args(["--port", "0", "--cert", &cert, "--key", &key, "--dir"]).arg(&dir);
        let mut program = Running::start(command.env("AE_BACKEND", rig.backend));
        rig.setup.is_server = true;
        Sink { port: program.after("listening on 127.0.0.1:"), _program: program, rig, ca, dir }
    }

    fn connect(&self) -> Socket {
        let mut socket = self.rig.dial(&format!("127.0.0.1:{}", self.port).parse().unwrap());
        assert!(reply(&mut socket).starts_with("220 "));
        socket
    }

    fn start_tls(&self, mut socket: Socket) -> Peer {
        talk(&mut socket, &[("STARTTLS", "220")]);
        let mut peer = self.rig.peer(socket);
        peer.handshake().unwrap();
        peer
    }

    /// The stored messages, sorted by their text.
    fn messages(&self) -> Vec<String> {
        let files = self.dir.read_dir().unwrap().map(|file| file.unwrap().path());
        let mut messages: Vec<_> = files.map(|path| fs::read_to_string(path).unwrap()).collect();
        messages.sort();
        messages
    }

    fn is_tls_12(&self) -> bool {
        self.rig.setup.version.version == ProtocolVersion::TLSv1_2
    }
}

/// Reads all the lines of one reply, and nothing behind them.
fn reply(stream: &mut impl Read) -> String {
    let mut reply = String::new();
    while !reply.ends_with("\r\n") || reply.lines().last().unwrap().as_bytes()[3] == b'-' {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        reply.push(byte[0].into());
    }
    reply
}

/// Sends each line, and checks how its reply begins.
#[track_caller]
fn talk(stream: &mut (impl Read + Write), dialogue: &[(&str, &str)]) {
    for (line, expected) in dialogue {
        stream.write_all(format!("{line}\r\n").as_bytes()).unwrap();
        let reply = reply(stream);
        assert!(reply.starts_with(expected), "{line:.40} got {reply}");
    }
}

fn smtplib_delivers_with_and_without_tls(rig: Rig) {
    const SCRIPT: &str = r#"
import smtplib, ssl, sys
context = ssl.create_default_context(cafile=sys.argv[2])
context.maximum_version = ssl.TLSVersion[sys.argv[3]]
# Python 3.13 asks for extensions that the test's certificates do not have.
context.verify_flags &= ~ssl.VERIFY_X509_STRICT
with smtplib.SMTP("127.0.0.1", int(sys.argv[1]), "localhost", timeout=60) as smtp:
    smtp.sendmail("a@example.com", "b@example.com", "plain\n")
    smtp.starttls(context=context)
    smtp.sendmail("a@example.com", ["b@example.com", "c@example.com"], "secret\n.\n..two\n")
    assert not smtp.has_extn("starttls")
"#;
    match Command::new("python3").args(["-c", "import smtplib, ssl"]).output() {
        Ok(output) if output.status.success() => {}
        other => return skip("smtp_sink with smtplib", format!("no Python with ssl: {other:?}")),
    }
    let sink = Sink::start(rig);
    let version = if sink.is_tls_12() { "TLSv1_2" } else { "TLSv1_3" };
    let args = ["-c", SCRIPT, &sink.port, &sink.ca, version];
    let output = Command::new("python3").args(args).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(sink.messages(), ["plain\r\n", "secret\r\n.\r\n..two\r\n"]);
}

fn openssl_delivers(rig: Rig) {
    if !has_openssl("smtp_sink with openssl s_client") {
        return;
    }
    let sink = Sink::start(rig);
    let input = sink.rig.dir.0.join("input");
    fs::write(&input, "EHLO a\nMAIL FROM:<>\nRCPT TO:<b>\nDATA\nhello\n.\nQUIT\n").unwrap();
    let mut command = Command::new("openssl");
    command.args(["s_client", "-quiet", "-crlf", "-starttls", "smtp", "-verify_return_error"]);
    command.args(["-CAfile", &sink.ca, "-connect", &format!("127.0.0.1:{}", sink.port)]);
    command.arg(if sink.is_tls_12() { "-tls1_2" } else { "-tls1_3" });
    let output = command.stdin(fs::File::open(input).unwrap()).output().unwrap();
    assert!(output.status.success() && output.stdout.ends_with(b"221 bye\r\n"), "{output:?}");
    assert_eq!(sink.messages(), ["hello\r\n"]);
}

fn commands_keep_their_order_and_starttls_resets_it(rig: Rig) {
    let sink = Sink::start(rig);
    let (mut socket, [mail, rcpt, _]) = (sink.connect(), ENVELOPE);
    let (no_mail, no_rcpt, no_data) = ((mail.0, "503"), (rcpt.0, "503"), ("DATA", "503"));
    talk(&mut socket, &[("RSET", "250"), no_mail, ("STARTTLS", "503"), ("", "500")]);
    talk(&mut socket, &[("helo a", "250 "), ("NOOP", "250"), no_rcpt, ("MAIL", "501")]);
    talk(&mut socket, &[mail, no_mail, no_data, ("RCPT", "501"), rcpt, ("RSET", "250"), no_data]);
    talk(&mut socket, &[("EHLO a", "250-localhost\r\n250 STARTTLS"), ("STARTTLS now", "501")]);
    talk(&mut socket, &[mail, rcpt]);

    let mut peer = sink.start_tls(socket);
    talk(&mut peer, &[no_data, no_rcpt, no_mail, ("EHLO a", "250 "), ("STARTTLS", "503")]);
    talk(&mut peer, &ENVELOPE);
    talk(&mut peer, &[("..one\r\nbare\n.\r\n.\nQUIT\r\n.", "250")]);
    assert_eq!(sink.messages(), [".one\r\nbare\n.\r\n\nQUIT\r\n"]);
    talk(&mut peer, &[no_data, ("QUIT", "221")]);
    assert_eq!(peer.rest(), b"");
}

/// A server with the fault of CVE-2011-0411 executes such text as if it had been encrypted.
fn plain_text_behind_starttls_is_never_executed(rig: Rig) {
    let sink = Sink::start(rig);
    let mail = "EHLO a\r\nMAIL FROM:<>\r\nRCPT TO:<b>\r\nDATA\r\ninjected\r\n.";
    for is_pipelined in [true, false] {
        let mut socket = sink.connect();
        talk(&mut socket, &[("EHLO a", "250")]);
        if is_pipelined {
            talk(&mut socket, &[(&format!("STARTTLS\r\n{mail}"), "220")]);
        } else {
            talk(&mut socket, &[("STARTTLS", "220")]);
            socket.write_all(format!("{mail}\r\n").as_bytes()).unwrap();
        }
        let error = sink.rig.peer(socket).handshake().unwrap_err();
        assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the connection stayed open");
    }
    talk(&mut sink.connect(), &[("NOOP", "250")]);
    assert!(sink.messages().is_empty());
}

fn limits_and_write_errors_are_answered(rig: Rig) {
    let sink = Sink::start(rig);
    let mut socket = sink.connect();
    talk(&mut socket, &[("EHLO a", "250")]);
    let longest = "x".repeat(4094) + "\r\n";
    let largest = longest.repeat(2560);
    for (extra, code) in [("\r\n", "552"), ("", "250")] {
        talk(&mut socket, &ENVELOPE);
        talk(&mut socket, &[(&format!("{largest}{extra}."), code)]);
    }
    assert!(sink.messages() == [largest]);

    fs::remove_dir_all(&sink.dir).unwrap();
    talk(&mut socket, &ENVELOPE);
    talk(&mut socket, &[("lost\r\n.", "451"), ("NOOP", "250")]);
    talk(&mut socket, &[(&"x".repeat(4095), "500 line too long")]);
    assert_eq!(socket.read_to_end(&mut Vec::new()).unwrap(), 0);
}
