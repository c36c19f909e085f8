//! `cargo xtask install`: libae, its header, `ae.c` and a pkg-config file.

use std::env::consts::DLL_EXTENSION;
use std::path::{Path, PathBuf};

use anyhow::Context;
use xshell::{Shell, cmd};

/// Installs under `prefix`, or under `$DESTDIR/prefix` for a package that is being staged.
pub(crate) fn run(sh: &Shell, prefix: &Path) -> anyhow::Result<()> {
    cmd!(sh, "cargo build --release --package ae-ffi --target-dir target").run()?;
    let prefix = std::path::absolute(prefix)?;
    let root = match std::env::var_os("DESTDIR").filter(|stage| !stage.is_empty()) {
        Some(stage) => std::path::absolute(PathBuf::from(stage).join(prefix.strip_prefix("/")?))?,
        None => prefix.clone(),
    };
    let pc = format!(
        "prefix={}\nlibdir=${{prefix}}/lib\nincludedir=${{prefix}}/include\n\n\
         Name: ae\nDescription: Redis's event loop, with io_uring and fast timers\nVersion: {}\n\
         Cflags: -I${{includedir}}\nLibs: -L${{libdir}} -lae\nLibs.private: {}\n",
        prefix.display().to_string().replace(' ', "\\ "),
        env!("CARGO_PKG_VERSION"),
        crate::SYSTEM_LIBS.join(" "),
    );
    let shared = format!("libae.{DLL_EXTENSION}");
    let files = [
        ("include/ae.h".to_owned(), sh.read_binary_file("ae-ffi/include/ae.h")?),
        // It must not lie beside libae's own ae.h, which the compiler would then pick.
        ("share/ae/ae.c".to_owned(), sh.read_binary_file("ae-ffi/ae.c")?),
        ("lib/libae.a".to_owned(), sh.read_binary_file("target/release/libae.a")?),
        (format!("lib/{shared}"), sh.read_binary_file(format!("target/release/{shared}"))?),
        ("lib/pkgconfig/ae.pc".to_owned(), pc.into_bytes()),
    ];
    for (name, contents) in files {
        let path = root.join(name);
        // Writing over a library in place would corrupt the programs that have it mapped.
        sh.remove_path(&path)
            .and_then(|()| sh.write_file(&path, contents))
            .context("cannot install: choose a --prefix that you may write to")?;
        println!("installed {}", path.display());
    }
    Ok(())
}
