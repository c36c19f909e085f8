//! HTTPS, judged by curl and `openssl s_client`.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use rcgen::CertificateParams;
use test_support::certificates::Authority;
use test_support::example::Example;
use test_support::skip;

use crate::harness::{Client, Site, pattern, request};

/// Serves `site` with a certificate that `change` has altered. `check` also gets the authority's file.
fn serve(
    site: &Site,
    change: fn(&mut CertificateParams),
    timeout: &str,
    check: impl Fn(&Example, &str),
) {
    for (program, flag) in [("curl", "--version"), ("openssl", "version")] {
        if let Err(error) = Command::new(program).arg(flag).output() {
            return skip(&format!("files with {program}"), error);
        }
    }
    let authority = Authority::new("files");
    let [ca, cert, key] = authority.write(&authority.issue(change), &site.path("../outside"));
    site.serve(&["--cert", &cert, "--key", &key, "--timeout", timeout], |server| {
        check(server, &ca)
    });
}

fn curl(server: &Example, ca: &str, path: &str) -> Command {
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--silent", "--show-error", "--noproxy", "*", "--max-time", "120"]);
    curl.args(["--cacert", ca, &format!("https://{}{path}", server.address())]);
    curl
}

#[track_caller]
fn succeeded(output: Output) -> Vec<u8> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// The most memory that the server has had, in KiB. Only Linux tells.
fn peak_memory(server: &Example) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{}/status", server.child.id())).ok()?;
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok())
}

#[test]
fn a_slow_reader_gets_20_mb_from_a_server_that_stays_small() {
    let (site, content) = (Site::new(), pattern(20_000_000));
    site.put("big", &content);
    serve(
        &site,
        |_| {},
        "60",
        |server, ca| {
            assert_eq!(succeeded(curl(server, ca, "/a.txt").output().unwrap()), b"alpha");
            let before = peak_memory(server);
            let mut download = curl(server, ca, "/big").stdout(Stdio::piped()).spawn().unwrap();
            let (mut pipe, mut body) = (download.stdout.take().unwrap(), Vec::new());
            while (&mut pipe).take(1 << 20).read_to_end(&mut body).unwrap() > 0 {
                std::thread::sleep(Duration::from_millis(20));
            }
            assert!(download.wait().unwrap().success() && body == content);
            match before.zip(peak_memory(server)) {
                Some((before, after)) => assert!(after < before + 4096, "{before} to {after} KiB"),
                None => skip("the memory of files over TLS", "there is no /proc/PID/status"),
            }
        },
    );
}

#[test]
fn an_absolute_https_target_is_served() {
    serve(
        &Site::new(),
        |_| {},
        "60",
        |server, ca| {
            let target = format!("https://{}/a.txt", server.address());
            let output = curl(server, ca, "/").args(["--request-target", &target]).output();
            assert_eq!(succeeded(output.unwrap()), b"alpha");
        },
    );
}

/// `s_client` prints "closed" for close_notify, and an error for a bare end of the stream.
#[test]
fn s_client_sees_close_notify_in_both_versions() {
    serve(
        &Site::new(),
        |_| {},
        "60",
        |server, ca| {
            for version in ["-tls1_2", "-tls1_3"] {
                let mut client = Command::new("openssl");
                client.args(["s_client", "-connect", server.address(), "-CAfile", ca, version]);
                client.args(["-verify_return_error", "-ign_eof", "-alpn", "h2,http/1.1"]);
                client.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
                let mut client = client.spawn().unwrap();
                client.stdin.take().unwrap().write_all(b"GET /a.txt HTTP/1.0\r\n\r\n").unwrap();
                let said =
                    String::from_utf8(succeeded(client.wait_with_output().unwrap())).unwrap();
                assert!(said.contains("ALPN protocol: http/1.1"), "{said}");
                assert!(said.contains("\r\n\r\nalpha") && said.ends_with("closed\n"), "{said}");
            }
        },
    );
}

#[test]
fn curl_refuses_a_wrong_name_and_an_expired_certificate() {
    let wrong_name: fn(&mut CertificateParams) = |params| params.subject_alt_names.truncate(1);
    let expired =
        |params: &mut CertificateParams| params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    for change in [wrong_name, expired] {
        serve(&Site::new(), change, "60", |server, ca| {
            // This is curl's code for a certificate that fails its checks.
            assert_eq!(curl(server, ca, "/a.txt").output().unwrap().status.code(), Some(60));
            let trusting = curl(server, ca, "/a.txt").arg("--insecure").output().unwrap();
            assert_eq!(succeeded(trusting), b"alpha");
        });
    }
}

#[test]
fn plain_text_gets_an_alert_and_a_stalled_handshake_is_ended() {
    const ALERT: u8 = 21;
    serve(
        &Site::new(),
        |_| {},
        "2",
        |server, ca| {
            let mut stalled = Client::new(server);
            stalled.send([22, 3, 1, 0, 200, 1]);
            let mut plain = Client::new(server);
            plain.send(request("GET", "/a.txt"));
            let answer = plain.rest();
            assert_eq!((answer.len(), answer[0]), (7, ALERT));
            assert_eq!(succeeded(curl(server, ca, "/a.txt").output().unwrap()), b"alpha");
            assert!(matches!(stalled.rest()[..], [] | [ALERT, _, _, 0, 2, _, _]));
        },
    );
}

#[test]
fn files_that_cannot_be_used_are_named() {
    let (site, authority) = (Site::new(), Authority::new("files"));
    let [ca, cert, key] = authority.write(&authority.issue(|_| {}), &site.path(""));
    let program = test_support::example::build("files");
    for (flags, words) in [
        (&["--cert", &cert][..], "--key"),
        (&["--cert", "missing.pem", "--key", &key], "cannot read certificates from missing.pem"),
        (&["--cert", &key, "--key", &key], "key.pem has no certificate"),
        (&["--cert", &cert, "--key", &cert], "cannot read a private key"),
        (&["--cert", &ca, "--key", &key], "cannot use"),
    ] {
        let mut files = Command::new(&program);
        let output = files.args(["127.0.0.1:0", "--root", "."]).args(flags).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && complaint.contains(words), "{complaint}");
    }
}
