//! The client against `openssl s_server`.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};

use ae_net::{Conn, Net};
use ae_tls::{Tls, TlsService};
use test_support::certificates::Identity;
use test_support::skip;

use crate::configs::{self, AUTHORITY, LOCALHOST};
use crate::rig::{Rig, pattern};

suite!(over_tcp: a_download_from_openssl_is_whole_and_clean, openssls_bad_certificates_are_refused);

/// A program that is killed when this is dropped.
pub(crate) struct Running {
    child: Child,
    pub(crate) lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Running {
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
        Running { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    /// What follows `prefix` in the next line that has it.
    pub(crate) fn after(&mut self, prefix: &str) -> String {
        let found = self.lines.find_map(|line| Some(line.ok()?.strip_prefix(prefix)?.to_owned()));
        found.unwrap_or_else(|| panic!("it never printed {prefix:?}"))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Whether OpenSSL is installed. If it is not, `check` is reported as skipped.
pub(crate) fn has_openssl(check: &str) -> bool {
    match Command::new("openssl").arg("version").output() {
        Ok(version) if version.stdout.starts_with(b"OpenSSL") => true,
        other => {
            skip(check, format!("no OpenSSL: {other:?}"));
            false
        }
    }
}

/// Asks a new server for the file `file`, by the name `localhost`.
fn request(rig: &mut Rig, identity: &Identity, flags: &[&str]) -> Option<(Conn, Running)> {
    if !has_openssl("the client with openssl s_server") {
        return None;
    }
    let [ca, cert, key] = AUTHORITY.write(identity, &rig.dir.0);
    let mut command = Command::new("openssl");
    command.args(["s_server", "-accept", "127.0.0.1:0", "-WWW", "-cert", &cert, "-key", &key]);
    command.args(["-CAfile", &ca]).args(flags).current_dir(&rig.dir.0).stderr(Stdio::null());
    let mut server = Running::start(&mut command);
    let address = format!("localhost:{}", server.after("ACCEPT 127.0.0.1:"));
    let conn = rig.el.connect(address, rig.service().tls_client(rig.client.clone())).unwrap();
    rig.el.write(conn, "GET /file HTTP/1.0\r\n\r\n").unwrap();
    Some((conn, server))
}

fn a_download_from_openssl_is_whole_and_clean(mut rig: Rig) {
    let content = pattern(20_000_000);
    fs::write(rig.dir.0.join("file"), &content).unwrap();
    rig.client = configs::client(rig.setup.version, Some(&LOCALHOST));
    rig.client.alpn_protocols = vec![b"http/1.0".into()];
    let flags = ["-Verify", "1", "-verify_return_error", "-alpn", "h2,http/1.0"];
    let Some((conn, _server)) = request(&mut rig, &LOCALHOST, &flags) else { return };
    rig.until(conn, |heard| heard.opened);
    let info = rig.el.tls_info(conn).unwrap();
    assert_eq!(info.alpn_protocol(), Some(&b"http/1.0"[..]));
    assert_eq!(info.version(), rig.setup.version.version);
    rig.closes_cleanly(conn);
    let input = &rig.log.of(conn).input;
    assert!(input.starts_with(b"HTTP/1.0 200") && input.ends_with(&content));
}

fn openssls_bad_certificates_are_refused(mut rig: Rig) {
    for (identity, words) in
        [(configs::for_another_name(), "not valid for name"), (configs::expired(), "expired")]
    {
        let Some((conn, _server)) = request(&mut rig, &identity, &[]) else { return };
        let error = rig.handshake_error(conn).to_string();
        assert!(error.contains(words), "{error}");
    }
}
