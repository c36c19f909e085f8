//! The examples, run as programs.

use std::process::Command;
use std::sync::LazyLock;

use crate::configs::{self, AUTHORITY, LOCALHOST};
use crate::openssl::Running;
use crate::rig::Rig;

suite!(over_tcp: the_examples_talk_to_each_other_and_to_a_peer);

static PROGRAMS: LazyLock<[String; 2]> =
    LazyLock::new(|| ["tls_echo", "tls_client"].map(test_support::example::build));

fn the_examples_talk_to_each_other_and_to_a_peer(mut rig: Rig) {
    let [ca, cert, key] = AUTHORITY.write(&LOCALHOST, &rig.dir.0);
    let [mut echo, mut client] = PROGRAMS.each_ref().map(Command::new);
    echo.args(["127.0.0.1:0", &cert, &key]).env("AE_BACKEND", rig.backend);
    let mut server = Running::start(&mut echo);
    let port = server.after("listening on 127.0.0.1:");

    rig.setup.is_server = true;
    let mut peer = rig.peer(rig.dial(&format!("127.0.0.1:{port}").parse().unwrap()));
    peer.handshake().unwrap();
    peer.send("ping");
    peer.close_notify();
    assert_eq!(peer.rest(), b"ping");

    client.args([&format!("localhost:{port}"), &ca]).env("AE_BACKEND", rig.backend);
    let output = client.output().unwrap();
    assert!(output.status.success() && output.stdout == b"hello\n", "{output:?}");

    std::fs::write(ca, configs::untrusted().certificate.pem()).unwrap();
    let output = client.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && complaint.contains("UnknownIssuer"), "{output:?}");
}

#[test]
fn the_echo_server_is_under_25_lines() {
    assert!(include_str!("../../examples/tls_echo.rs").lines().count() < 25);
}
