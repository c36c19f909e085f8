//! Opening the file that a URL's path names, and nothing outside the root.
//!
//! Checking a path and then opening it would leave time to swap a part of it for a symbolic link.
//! So each segment is opened relative to the directory before it, with `O_NOFOLLOW`.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{self, OFlag};
use nix::sys::stat::Mode;

use crate::response::Status;
use crate::target::percent_decode;

const INDEX: &[u8] = b"index.html";

/// The directory that is served.
pub(crate) struct Root(OwnedFd);

pub(crate) enum Found {
    Document(Document),
    /// The path names a directory, but does not end with a slash.
    Directory,
}

/// An open regular file.
pub(crate) struct Document {
    pub(crate) file: File,
    pub(crate) length: u64,
    pub(crate) media_type: &'static str,
}

impl Root {
    pub(crate) fn new(path: &Path) -> io::Result<Root> {
        let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        Ok(Root(fcntl::open(path, flags, Mode::empty())?))
    }

    /// Opens the file that `path` names. A path that ends with a slash names the directory's
    /// `index.html`. Several slashes in a row count as one.
    pub(crate) fn open(&self, path: &str) -> Result<Found, Status> {
        let (parents, last) = path.rsplit_once('/').ok_or(Status::BAD_REQUEST)?;
        let mut parent = None;
        for segment in parents.split('/').filter(|segment| !segment.is_empty()) {
            let directory = parent.as_ref().unwrap_or(&self.0);
            parent = Some(open_in(directory, &file_name(segment)?, OFlag::O_DIRECTORY)?);
        }
        let name = if last.is_empty() { INDEX.to_vec() } else { file_name(last)? };
        // The file's type is known only once it is open. So opening a FIFO or a device must not
        // block, and a terminal must not become the controlling terminal.
        let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        let file = File::from(open_in(parent.as_ref().unwrap_or(&self.0), &name, flags)?);
        let metadata = file.metadata().map_err(|_| Status::INTERNAL_ERROR)?;
        if metadata.is_file() {
            Ok(Found::Document(Document {
                file,
                length: metadata.len(),
                media_type: media_type(&name),
            }))
        } else if metadata.is_dir() && !last.is_empty() {
            Ok(Found::Directory)
        } else {
            Err(Status::NOT_FOUND)
        }
    }
}

fn open_in(directory: &OwnedFd, name: &[u8], flags: OFlag) -> Result<OwnedFd, Status> {
    let flags = flags | OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    fcntl::openat(directory, name, flags, Mode::empty()).map_err(|errno| match errno {
        Errno::EACCES | Errno::EPERM => Status::FORBIDDEN,
        Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM | Errno::EAGAIN => Status::UNAVAILABLE,
        Errno::EIO => Status::INTERNAL_ERROR,
        // Systems differ in their errors for a link or a socket.
        _ => Status::NOT_FOUND,
    })
}

/// Decodes a segment of a path, and refuses it unless it is the name of one entry of a directory.
fn file_name(segment: &str) -> Result<Vec<u8>, Status> {
    let name = percent_decode(segment).ok_or(Status::BAD_REQUEST)?;
    if matches!(&name[..], b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(Status::BAD_REQUEST);
    }
    Ok(name)
}

fn media_type(name: &[u8]) -> &'static str {
    const TYPES: [(&str, &str); 11] = [
        (".html", "text/html; charset=utf-8"),
        (".txt", "text/plain; charset=utf-8"),
        (".md", "text/markdown; charset=utf-8"),
        (".css", "text/css"),
        (".js", "text/javascript"),
        (".json", "application/json"),
        (".wasm", "application/wasm"),
        (".svg", "image/svg+xml"),
        (".png", "image/png"),
        (".jpg", "image/jpeg"),
        (".jpeg", "image/jpeg"),
    ];
    let extension = &name[name.iter().rposition(|&byte| byte == b'.').unwrap_or(0)..];
    let known = TYPES.iter().find(|(known, _)| extension.eq_ignore_ascii_case(known.as_bytes()));
    known.map_or("application/octet-stream", |&(_, media_type)| media_type)
}
