//! Finds Debian's archives among the system's apt sources, in both of apt's formats.

use xshell::Shell;

/// A line of `sources.list` for each. `kind` is `deb` or `deb-src`. With a `suite`, the lines name
/// that suite on the same mirrors, in place of the system's.
pub(super) fn lines(sh: &Shell, kind: &str, suite: Option<&str>) -> anyhow::Result<Vec<String>> {
    let mut files = sh.read_dir("/etc/apt/sources.list.d").unwrap_or_default();
    files.push("/etc/apt/sources.list".into());
    let mut archives = Vec::new();
    for file in files.iter().filter(|file| file.is_file()) {
        match file.extension().and_then(|end| end.to_str()) {
            Some("sources") => archives.extend(deb822(&sh.read_file(file)?)),
            Some("list") => archives.extend(one_line(&sh.read_file(file)?)),
            _ => {}
        }
    }
    if let Some(suite) = suite {
        // Suites such as stable-security may live in archives that have no other.
        archives.retain(|archive| !archive.suite.contains(['-', '/']));
        archives.iter_mut().for_each(|archive| archive.suite = suite.into());
    }
    let mut lines: Vec<_> = archives.iter().filter_map(|archive| archive.line(kind)).collect();
    lines.sort();
    lines.dedup();
    Ok(lines)
}

/// One suite of one archive in apt's sources.
struct Archive {
    uri: String,
    suite: String,
    components: String,
    keyring: Option<String>,
}

impl Archive {
    /// Its line of that `kind`, if it is Debian's own or a mirror of it.
    fn line(&self, kind: &str) -> Option<String> {
        let Self { uri, suite, components, keyring } = self;
        let is_debian = match keyring {
            Some(keyring) => keyring.contains("/debian-archive-"),
            None => {
                let host = uri.split('/').nth(2).unwrap_or_default();
                host.ends_with(".debian.org")
                    || ["/debian", "/debian-security"]
                        .iter()
                        .any(|path| uri.trim_end_matches('/').ends_with(&format!("{host}{path}")))
            }
        };
        let has_main = components.split_whitespace().any(|component| component == "main");
        let signed = keyring.as_ref().map(|key| format!("[signed-by={key}] ")).unwrap_or_default();
        (is_debian && has_main).then(|| format!("{kind} {signed}{uri} {suite} main\n"))
    }
}

fn one_line(text: &str) -> Vec<Archive> {
    let parse = |line: &str| {
        let (_kind, rest) = line.split('#').next()?.trim().split_once(char::is_whitespace)?;
        let (options, rest) = rest.split_once(']').unwrap_or(("", rest));
        let keyring = options.split(['[', ' ']).find_map(|word| word.strip_prefix("signed-by="));
        let mut words = rest.split_whitespace();
        Some(Archive {
            uri: words.next()?.into(),
            suite: words.next()?.into(),
            components: words.collect::<Vec<_>>().join(" "),
            keyring: keyring.map(String::from),
        })
    };
    text.lines().filter_map(parse).collect()
}

fn deb822(text: &str) -> Vec<Archive> {
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
    let mut archives = Vec::new();
    for stanza in lines.split(|line| line.trim().is_empty()) {
        let unfolded = stanza.join("\n").replace("\n ", " ").replace("\n\t", " ");
        let field = |name: &str| {
            let mut fields = unfolded.lines().filter_map(|line| line.split_once(':'));
            fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
        };
        if field("Enabled") == Some("no") {
            continue;
        }
        let words = |name| field(name).unwrap_or_default().split_whitespace();
        for uri in words("URIs") {
            archives.extend(words("Suites").map(|suite| Archive {
                uri: uri.into(),
                suite: suite.into(),
                components: field("Components").unwrap_or_default().into(),
                keyring: field("Signed-By").map(|keys| keys.replace(' ', ",")),
            }));
        }
    }
    archives
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(archives: &[Archive]) -> String {
        archives.iter().filter_map(|archive| archive.line("deb-src")).collect()
    }

    #[test]
    fn one_line_entries_keep_only_debian() {
        let text = "# deb http://deb.debian.org/debian sid main\n\
                    deb http://mirror.example/debian/ stable main contrib # near\n\
                    deb [arch=amd64 signed-by=/k/other.gpg] http://a.example/debian stable main\n\
                    deb https://b.example/linux/debian stable main\n\
                    deb [ signed-by=/k/debian-archive-keyring.gpg ] http://c.example/d old main\n";
        assert_eq!(
            lines(&one_line(text)),
            "deb-src http://mirror.example/debian/ stable main\n\
             deb-src [signed-by=/k/debian-archive-keyring.gpg] http://c.example/d old main\n"
        );
    }

    #[test]
    fn deb822_entries_keep_only_debian() {
        let text = "Types: deb\n# a comment\nURIs: http://deb.debian.org/debian\n\
                    Suites: stable\n stable-updates\nComponents: main\n\n\
                    Enabled: no\nURIs: http://deb.debian.org/debian\nSuites: sid\nComponents: main\n\n\
                    URIs: http://a.example/debian\nSuites: any\nComponents: main\nSigned-By: /k/a.gpg\n";
        assert_eq!(
            lines(&deb822(text)),
            "deb-src http://deb.debian.org/debian stable main\n\
             deb-src http://deb.debian.org/debian stable-updates main\n"
        );
    }
}
