//! An SMTP server with STARTTLS, which writes each message to a new file.
//!
//! ```text
//! cargo run --example smtp_sink -- --port 2525 --cert cert.pem --key key.pem --dir mail
//! openssl s_client -quiet -crlf -starttls smtp -connect 127.0.0.1:2525 -CAfile cert.pem
//! ```

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use ae_auto::{Backend, EventLoop};
use ae_net::{Conn, EarlyInput, Net, Service};
use ae_tls::TlsService;
use anyhow::Context;
use clap::Parser;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ServerConfig, crypto::ring};

const MAX_LINE: usize = 4 << 10;
const MAX_MESSAGE: usize = 10 << 20;

/// Accepts all mail, with lines of up to 4 KiB and messages of up to 10 MiB.
#[derive(Parser)]
struct Options {
    /// The port on 127.0.0.1, or 0 for any free one
    #[arg(long)]
    port: u16,
    /// The PEM file with the chain of certificates
    #[arg(long)]
    cert: PathBuf,
    /// The PEM file with the private key
    #[arg(long)]
    key: PathBuf,
    /// The directory for the messages, which is made if it is missing
    #[arg(long)]
    dir: PathBuf,
}

/// How far a client has come.
enum Stage {
    Connected,
    Greeted,
    HasSender,
    HasRecipient,
    Data { message: Vec<u8>, is_too_large: bool },
}

struct Sink {
    clients: HashMap<Conn, Stage>,
    dir: PathBuf,
    count: u64,
}

type Smtp = Service<Sink, Backend>;

/// The service before STARTTLS is given the one that follows it, and that one is given `None`.
fn smtp(secure: Option<Smtp>) -> Smtp {
    let is_plain = secure.is_some();
    Smtp::new()
        .idle_timeout(Duration::from_secs(300))
        // This runs again after the handshake, and forgets what was said before it (RFC 3207).
        .on_open(move |el, sink, conn| {
            sink.clients.insert(conn, Stage::Connected);
            if is_plain {
                _ = el.write(conn, "220 localhost ESMTP\r\n");
            }
        })
        .on_close(|_, sink, conn, _| _ = sink.clients.remove(&conn))
        .on_data(move |el, sink, conn, data| {
            let Some(end) = data.iter().take(MAX_LINE).position(|&byte| byte == b'\n') else {
                if data.len() >= MAX_LINE {
                    _ = el.write(conn, "500 line too long\r\n").and_then(|_| el.close(conn));
                }
                return 0;
            };
            if sink.handle_line(el, conn, &data[..=end], secure.as_ref()).is_err() {
                _ = el.abort(conn);
            }
            end + 1
        })
}

impl Sink {
    fn handle_line(
        &mut self,
        el: &mut EventLoop<Sink>,
        conn: Conn,
        line: &[u8],
        secure: Option<&Smtp>,
    ) -> io::Result<()> {
        let stage = self.clients.get_mut(&conn).expect("`on_open` came first");
        if let Stage::Data { message, is_too_large } = stage {
            // A dot is special only after CRLF, so a bare LF cannot end a message early.
            let starts_line = message.is_empty() || message.ends_with(b"\r\n");
            if !starts_line || line != b".\r\n" {
                let line = line.strip_prefix(b".").filter(|_| starts_line).unwrap_or(line);
                if message.len() + line.len() > MAX_MESSAGE {
                    (*message, *is_too_large) = (Vec::new(), true);
                }
                message.extend(line);
                return Ok(());
            }
            let message = (!*is_too_large).then(|| std::mem::take(message));
            *stage = Stage::Greeted;
            let reply = match message.map(|message| self.store(&message)) {
                None => "552 message too large\r\n",
                Some(Ok(())) => "250 stored\r\n",
                Some(Err(error)) => {
                    eprintln!("cannot store a message: {error}");
                    "451 cannot store the message\r\n"
                }
            };
            return el.write(conn, reply).map(drop);
        }

        let line = String::from_utf8_lossy(line).to_ascii_uppercase();
        let (verb, argument) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
        let (reply, next) = match (verb, &*stage, secure) {
            ("EHLO", _, Some(_)) => ("250-localhost\r\n250 STARTTLS\r\n", Some(Stage::Greeted)),
            ("EHLO" | "HELO", ..) => ("250 localhost\r\n", Some(Stage::Greeted)),
            ("STARTTLS", ..) if !argument.is_empty() => ("501 no argument is allowed\r\n", None),
            ("STARTTLS", Stage::Greeted | Stage::HasSender | Stage::HasRecipient, Some(secure)) => {
                el.write(conn, "220 go ahead\r\n")?;
                // Plain text behind the command fails the handshake, and is never executed.
                return el.start_filter(conn, secure.clone(), EarlyInput::Refuse);
            }
            ("MAIL", ..) if !argument.starts_with("FROM:") => ("501 expected FROM:\r\n", None),
            ("MAIL", Stage::Greeted, _) => ("250 ok\r\n", Some(Stage::HasSender)),
            ("RCPT", ..) if !argument.starts_with("TO:") => ("501 expected TO:\r\n", None),
            ("RCPT", Stage::HasSender | Stage::HasRecipient, _) => {
                ("250 ok\r\n", Some(Stage::HasRecipient))
            }
            ("DATA", Stage::HasRecipient, _) => {
                ("354 go ahead\r\n", Some(Stage::Data { message: Vec::new(), is_too_large: false }))
            }
            ("STARTTLS" | "MAIL" | "RCPT" | "DATA", ..) => ("503 wrong order\r\n", None),
            ("NOOP", ..) | ("RSET", Stage::Connected, _) => ("250 ok\r\n", None),
            ("RSET", ..) => ("250 ok\r\n", Some(Stage::Greeted)),
            ("QUIT", ..) => return el.write(conn, "221 bye\r\n").and_then(|_| el.close(conn)),
            _ => ("500 unknown command\r\n", None),
        };
        if let Some(next) = next {
            *stage = next;
        }
        el.write(conn, reply).map(drop)
    }

    /// This blocks the loop, and does not sync. A real server would write and sync on a thread.
    fn store(&mut self, message: &[u8]) -> io::Result<()> {
        self.count += 1;
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        let path = self.dir.join(format!("{now}-{}.eml", self.count));
        File::create_new(&path)?.write_all(message).inspect_err(|_| _ = fs::remove_file(&path))
    }
}

#[allow(deprecated, reason = "ring builds quickly, but has no post-quantum key exchange")]
fn main() -> anyhow::Result<()> {
    let Options { port, cert, key, dir } = Options::parse();
    let chain =
        CertificateDer::pem_file_iter(cert).and_then(Iterator::collect).context("--cert")?;
    let config = ServerConfig::builder_with_provider(ring::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_file(key).context("--key")?)?;
    fs::create_dir_all(&dir).context("--dir")?;

    let mut el = EventLoop::<Sink>::new()?;
    let plain = smtp(Some(smtp(None).tls_server(config))).max_connections(100);
    let listener = el.listen(([127, 0, 0, 1], port), plain)?;
    println!("listening on {}", el.listener_address(listener)?);
    Ok(el.run(&mut Sink { clients: HashMap::new(), dir, count: 0 })?)
}
