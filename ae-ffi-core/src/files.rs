//! File events.

use std::ffi::{c_int, c_void};
use std::ptr;

use ae_core::{Event, Io, Mask};

use crate::handle::{enter, libae_loop};
use crate::poll::flush_if_shared;
use crate::{AE_ERR, AE_OK, Errno, Loop, Program};

/// A file handler. It gets the program's loop, the descriptor, its client data and the ready directions.
pub type libae_file_proc = unsafe extern "C" fn(*mut c_void, c_int, *mut c_void, c_int);

#[derive(Clone, Copy)]
struct File {
    /// The descriptor is in the core while `mask` has a direction.
    io: Option<Io<()>>,
    mask: Mask,
    read: Option<libae_file_proc>,
    write: Option<libae_file_proc>,
    client_data: *mut c_void,
}

const UNUSED: File =
    File { io: None, mask: Mask::NONE, read: None, write: None, client_data: ptr::null_mut() };

#[derive(Default)]
pub(crate) struct Files {
    /// Indexed by descriptor, up to the highest one that has events.
    table: Vec<File>,
    /// The descriptor whose handler was called last.
    last_called: c_int,
    /// While that handler runs, the events that it was called for.
    running: Option<(Mask, *mut c_void)>,
    /// Whether another thread may be polling, and has to see each change at once.
    pub(crate) poll_is_shared: bool,
}

impl Files {
    fn get(&self, fd: c_int) -> File {
        self.table.get(fd as usize).copied().unwrap_or(UNUSED)
    }

    /// Whether a handler is giving its own descriptor the other direction, for the same client.
    fn is_swap(&self, fd: c_int, new: &File) -> bool {
        self.running.is_some_and(|(old, client_data)| {
            (fd, new.client_data) == (self.last_called, client_data)
                && !(old & new.mask).intersects(Mask::BOTH)
        })
    }

    pub(crate) fn max_fd(&self) -> c_int {
        self.table.len() as c_int - 1
    }
}

/// Lets the program, and any thread that polls for it, see a change of events.
fn publish(el: &mut Loop, program: &Program) {
    program.host.set_max_fd(program.files.max_fd());
    flush_if_shared(el, program);
}

/// C's bits are the core's.
pub(crate) fn to_mask(bits: c_int) -> Mask {
    Mask::from_bits_truncate(bits as u8)
}

fn call<const WRITE: bool>(el: &mut Loop, program: &mut Program, event: Event<()>) {
    let fd = event.io().fd();
    let File { read, write, client_data, mask, .. } = program.files.get(fd);
    if let Some(handler) = if WRITE { write } else { read } {
        (program.files.last_called, program.files.running) = (fd, Some((mask, client_data)));
        // SAFETY: the program registered this function with this data.
        program
            .call_c(el, |el| unsafe { handler(el, fd, client_data, event.ready().bits().into()) });
        program.files.running = None;
    }
}

/// Sets the core's handlers. One function for both directions becomes one handler, which the core
/// calls once. The descriptor is watched already, so this makes no system call.
fn install(el: &mut Loop, io: Io<()>, file: File) -> ae_core::Result<()> {
    if file.read.map(|f| f as usize) == file.write.map(|f| f as usize) {
        el.on_ready(io, Mask::BOTH, call::<false>)?;
    } else {
        el.on_readable(io, call::<false>)?;
        el.on_writable(io, call::<true>)?;
    }
    el.set_interest(io, file.mask)
}

/// The core keeps a nested turn out of a running handler, and C lets it in. A handler that has been
/// set again is no longer the running one.
pub(crate) fn allow_reentry(el: &mut Loop, program: &Program) -> ae_core::Result<()> {
    let file = program.files.get(program.files.last_called);
    file.io.map_or(Ok(()), |io| install(el, io, file))
}

fn create(
    el: &mut Loop,
    program: &mut Program,
    fd: c_int,
    added: Mask,
    mut file: File,
) -> Result<c_int, Errno> {
    if added.intersects(Mask::BOTH) && file.io.is_none() {
        // SAFETY: a C program deletes a descriptor's events before it closes it. One that does not
        // gets stray events or errors from the kernel, and no backend's memory depends on it.
        let io = unsafe { el.add_raw(fd) }?;
        el.backend().is_swap.set(program.files.is_swap(fd, &file));
        let watched = el.on_ready(io, added, call::<false>);
        el.backend().is_swap.set(false);
        if let Err(error) = watched {
            el.remove(io)?;
            return Err(error.into());
        }
        file.io = Some(io);
    }
    if let Some(io) = file.io {
        install(el, io, file)?;
    }
    if !file.mask.is_empty() {
        let table = &mut program.files.table;
        table.resize(table.len().max(fd as usize + 1), UNUSED);
        table[fd as usize] = file;
        publish(el, program);
    }
    Ok(AE_OK)
}

pub(crate) fn delete(
    el: &mut Loop,
    program: &mut Program,
    fd: c_int,
    mask: Mask,
) -> Result<(), Errno> {
    let mut file = program.files.get(fd);
    if file.mask.is_empty() {
        return Ok(());
    }
    file.mask -= if mask.is_writable() { mask | Mask::BARRIER } else { mask };
    if let Some(io) = file.io {
        if file.mask.intersects(Mask::BOTH) {
            el.set_interest(io, file.mask)?;
        } else {
            // A close may follow, so this cannot wait for the next poll.
            el.remove(io)?;
            file.io = None;
        }
    }
    let table = &mut program.files.table;
    table[fd as usize] = file;
    while table.last().is_some_and(|file| file.mask.is_empty()) {
        table.pop();
    }
    publish(el, program);
    Ok(())
}

/// Adds `mask` to a descriptor's events, with `handler` for those directions. In a mask, 1 is
/// readable, 2 is writable and 4 is the barrier.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_add_file(
    handle: *mut libae_loop,
    fd: c_int,
    mask: c_int,
    handler: Option<libae_file_proc>,
    client_data: *mut c_void,
) -> c_int {
    let body = |el: &mut Loop, program: &mut Program| {
        if fd as usize >= el.set_size() {
            return Err(Errno(libc::ERANGE));
        }
        let (added, old) = (to_mask(mask), program.files.get(fd));
        if handler.is_none() && added.intersects(Mask::BOTH) {
            return Err(Errno(libc::EINVAL));
        }
        let read = if added.is_readable() { handler } else { old.read };
        let write = if added.is_writable() { handler } else { old.write };
        create(
            el,
            program,
            fd,
            added,
            File { mask: old.mask | added, read, write, client_data, ..old },
        )
    };
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, AE_ERR, body) }
}

/// Takes `mask` out of a descriptor's events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_delete_file(handle: *mut libae_loop, fd: c_int, mask: c_int) {
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, (), |el, program| delete(el, program, fd, to_mask(mask))) }
}

/// A descriptor's events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_file_mask(handle: *mut libae_loop, fd: c_int) -> c_int {
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, 0, |_, program| Ok(program.files.get(fd).mask.bits().into())) }
}

/// A descriptor's client data, or null if it has no events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_file_data(handle: *mut libae_loop, fd: c_int) -> *mut c_void {
    let body = |_: &mut Loop, program: &mut Program| {
        let file = program.files.get(fd);
        Ok(if file.mask.is_empty() { ptr::null_mut() } else { file.client_data })
    };
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, ptr::null_mut(), body) }
}
