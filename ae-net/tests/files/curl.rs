//! A real client agrees with the server.

use std::process::Command;

use test_support::skip;

use crate::harness::{Site, pattern};

#[test]
fn curl_downloads_over_one_connection_and_follows_a_redirect() {
    if let Err(error) = Command::new("curl").arg("--version").output() {
        return skip("files with curl", error);
    }
    let (site, content) = (Site::new(), pattern(1 << 20));
    site.put("big", &content);
    site.put("sub/index.html", "index");
    site.serve(&[], |server| {
        let curl = |flags: &[&str], paths: &[&str]| {
            let output = Command::new("curl")
                .args([
                    "--disable",
                    "--silent",
                    "--show-error",
                    "--noproxy",
                    "*",
                    "--max-time",
                    "60",
                ])
                .args(["--write-out", "[%{http_code} %{num_connects}]"])
                .args(flags)
                .args(paths.iter().map(|path| format!("http://{}{path}", server.address())))
                .output()
                .unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            output.stdout
        };
        let expected = [&content[..], b"[200 1][404 0]index[200 0]"].concat();
        assert!(curl(&["--location"], &["/big", "/missing", "/sub"]) == expected);
        assert_eq!(curl(&["--http1.0"], &["/a.txt", "/a.txt"]), b"alpha[200 1]alpha[200 1]");
        assert_eq!(curl(&["--path-as-is"], &["/../outside/secret"]), b"[400 1]");
        assert_eq!(curl(&["--data", "body"], &["/a.txt"]), b"[405 1]");
        assert_eq!(curl(&["--path-as-is"], &["//a.txt"]), b"alpha[200 1]");
        let chunked = ["--request", "GET", "--data", "x", "--header", "Transfer-Encoding: chunked"];
        assert_eq!(curl(&chunked, &["/a.txt", "/a.txt"]), b"alpha[200 1]alpha[200 1]");
        let head = String::from_utf8(curl(&["--head"], &["/big"])).unwrap();
        assert!(head.ends_with("Content-Length: 1048576\r\n\r\n[200 1]"), "{head}");
    });
}
