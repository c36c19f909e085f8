//! File events.

use std::ffi::{c_int, c_void};
use std::ptr;

use ae_core::{Event, Io, Mask};

use crate::handle::{enter, libae_loop};
use crate::poll::flush_if_shared;
use crate::{AE_ERR, AE_OK, Errno, Loop, Program};

/// A file handler. Its arguments are the program's loop, the descriptor, the client data and the
/// ready directions.
pub type libae_file_proc = unsafe extern "C" fn(*mut c_void, c_int, *mut c_void, c_int);

#[derive(Clone, Copy)]
struct File {
    /// The descriptor's key in the `ae-core` loop, which has it only while `mask` has a direction.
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
    /// While the handler of `last_called` runs, the mask and the client data that the descriptor
    /// had when the handler was called.
    running: Option<(Mask, *mut c_void)>,
    /// Whether another thread may be polling, and has to see each change at once.
    pub(crate) poll_is_shared: bool,
}

impl Files {
    fn get(&self, fd: c_int) -> File {
        self.table.get(fd as usize).copied().unwrap_or(UNUSED)
    }

    /// Whether the running handler is registering its own descriptor again, for the opposite
    /// direction and with the same client data.
    fn is_direction_swap(&self, fd: c_int, new: &File) -> bool {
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
fn publish_change(el: &mut Loop, program: &Program) {
    program.host.set_max_fd(program.files.max_fd());
    flush_if_shared(el, program);
}

/// Converts a C mask. `ae.h` and `ae-core` use the same bits.
pub(crate) fn to_mask(bits: c_int) -> Mask {
    Mask::from_bits_truncate(bits as u8)
}

fn call_handler<const WRITE: bool>(el: &mut Loop, program: &mut Program, event: Event<()>) {
    let fd = event.io().fd();
    let File { read, write, client_data, mask, .. } = program.files.get(fd);
    if let Some(handler) = if WRITE { write } else { read } {
        (program.files.last_called, program.files.running) = (fd, Some((mask, client_data)));
        // SAFETY: the program registered `handler` with `client_data`.
        program
            .call_c(el, |el| unsafe { handler(el, fd, client_data, event.ready().bits().into()) });
        program.files.running = None;
    }
}

/// Sets the descriptor's handlers in `ae-core`. One C function for both directions becomes one
/// handler, so that it is called once. The descriptor is watched already, so this makes no system
/// call.
fn set_handlers(el: &mut Loop, io: Io<()>, file: File) -> ae_core::Result<()> {
    if file.read.map(|f| f as usize) == file.write.map(|f| f as usize) {
        el.on_ready(io, Mask::BOTH, call_handler::<false>)?;
    } else {
        el.on_readable(io, call_handler::<false>)?;
        el.on_writable(io, call_handler::<true>)?;
    }
    el.set_interest(io, file.mask)
}

/// Lets a nested turn call the running file handler again, as Redis's `ae.c` does. `ae-core` never
/// re-enters a running handler, but a handler that has been set again counts as a new one.
pub(crate) fn allow_reentry(el: &mut Loop, program: &Program) -> ae_core::Result<()> {
    let file = program.files.get(program.files.last_called);
    file.io.map_or(Ok(()), |io| set_handlers(el, io, file))
}

fn create(
    el: &mut Loop,
    program: &mut Program,
    fd: c_int,
    added: Mask,
    mut file: File,
) -> Result<c_int, Errno> {
    if added.intersects(Mask::BOTH) && file.io.is_none() {
        // SAFETY: a C program deletes a descriptor's events before closing the descriptor. A
        // program that does not gets stray events or errors from the kernel, but no backend's
        // memory safety depends on the descriptor staying open.
        let io = unsafe { el.add_raw(fd) }?;
        el.backend().is_direction_swap.set(program.files.is_direction_swap(fd, &file));
        let watched = el.on_ready(io, added, call_handler::<false>);
        el.backend().is_direction_swap.set(false);
        if let Err(error) = watched {
            el.remove(io)?;
            return Err(error.into());
        }
        file.io = Some(io);
    }
    if let Some(io) = file.io {
        set_handlers(el, io, file)?;
    }
    if !file.mask.is_empty() {
        let table = &mut program.files.table;
        table.resize(table.len().max(fd as usize + 1), UNUSED);
        table[fd as usize] = file;
        publish_change(el, program);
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
            // Remove the descriptor now and not at the next poll, because a close may follow.
            el.remove(io)?;
            file.io = None;
        }
    }
    let table = &mut program.files.table;
    table[fd as usize] = file;
    while table.last().is_some_and(|file| file.mask.is_empty()) {
        table.pop();
    }
    publish_change(el, program);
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
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, AE_ERR, body) }
}

/// Takes `mask` out of a descriptor's events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_delete_file(handle: *mut libae_loop, fd: c_int, mask: c_int) {
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, (), |el, program| delete(el, program, fd, to_mask(mask))) }
}

/// A descriptor's events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_file_mask(handle: *mut libae_loop, fd: c_int) -> c_int {
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, 0, |_, program| Ok(program.files.get(fd).mask.bits().into())) }
}

/// A descriptor's client data, or null if it has no events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_file_data(handle: *mut libae_loop, fd: c_int) -> *mut c_void {
    let body = |_: &mut Loop, program: &mut Program| {
        let file = program.files.get(fd);
        Ok(if file.mask.is_empty() { ptr::null_mut() } else { file.client_data })
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, ptr::null_mut(), body) }
}
