//! The hyper example, as a program with curl as its client.

use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use test_support::example::{Example, on_each_backend};
use test_support::{pattern, skip};

fn curl(server: &Example, version: &str, path: &str) -> Command {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--show-error", "--noproxy", "*", "--max-time", "60", version]);
    curl.arg(format!("http://{}{path}", server.address())).stdout(Stdio::piped());
    curl
}

#[test]
fn curl_speaks_both_versions() {
    let features = Command::new("curl").arg("--version").output();
    if !features.is_ok_and(|features| String::from_utf8_lossy(&features.stdout).contains("HTTP2")) {
        return skip("curl_speaks_both_versions", "there is no curl with HTTP/2");
    }
    on_each_backend("hyper_server", &["--port", "0"], |server| {
        for (version, name) in [("--http1.1", "1.1"), ("--http2-prior-knowledge", "2")] {
            let get = |path| {
                let format = ["--write-out", " %{http_code} %{http_version}"];
                curl(server, version, path).args(format).output().unwrap().stdout
            };
            assert_eq!(get("/"), format!("hello 200 {name}").as_bytes());
            assert_eq!(get("/echo"), format!(" 404 {name}").as_bytes());

            let mut post = curl(server, version, "/echo");
            let mut post =
                post.args(["--data-binary", "@-"]).stdin(Stdio::piped()).spawn().unwrap();
            post.stdin.take().unwrap().write_all(&pattern(3 << 20)).unwrap();
            assert!(post.wait_with_output().unwrap().stdout == pattern(3 << 20), "{version}");
        }
    });
}

#[test]
fn an_upload_waits_for_a_slow_reader() {
    const LEN: usize = 64 << 20;
    on_each_backend("hyper_server", &["--port", "0"], |server| {
        let mut reader = server.connect();
        let mut writer = reader.try_clone().unwrap();
        let uploader = thread::spawn(move || {
            write!(writer, "POST /echo HTTP/1.1\r\nHost: a\r\nConnection: close\r\n")?;
            write!(writer, "Content-Length: {LEN}\r\n\r\n")?;
            io::copy(&mut io::repeat(0).take(LEN as u64), &mut writer)
        });
        thread::sleep(Duration::from_millis(300));
        assert!(!uploader.is_finished());
        let len = io::copy(&mut reader, &mut io::sink()).unwrap() as usize;
        assert!((LEN..LEN + 200).contains(&len) && uploader.join().unwrap().is_ok());
        if let Ok(status) = std::fs::read_to_string(format!("/proc/{}/status", server.child.id())) {
            let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
            assert!(peak.parse::<usize>().unwrap() < 32_000, "the peak is {peak} kB");
        }
    });
}
