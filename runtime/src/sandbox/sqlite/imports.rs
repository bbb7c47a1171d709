//! All that SQLite can reach: its file, the clock, random numbers, and more memory.
//!
//! SQL can corrupt SQLite's memory through a bug, so no address or length from it is trusted.

use std::ffi::CStr;

use jiff::tz::TimeZone;
use wasmtime::{Caller, Linker, Memory, Result, format_err};

use super::file::File;
use super::page;
use super::rules::{Action, Rules};
use crate::base::clock::Clock;
use crate::sandbox::memory::Limiter;

const OK: u32 = 0;
const IO_ERROR: u32 = 10;
const SHORT_READ: u32 = 522;
const WASM_PAGE_BYTES: u64 = 64 << 10;
/// The start of 1970, in milliseconds of the Julian day count.
const UNIX_EPOCH_JULIAN_MS: u64 = 210_866_760_000_000;

/// The data in a connection's wasmtime store.
pub struct State {
    pub limiter: Limiter,
    pub file: File,
    pub rules: Rules,
    pub clock: Clock,
    /// Set once SQLite's instance exists.
    pub memory: Option<Memory>,
}

type Call<'a> = Caller<'a, State>;

pub fn add_to_linker(linker: &mut Linker<State>) -> Result<()> {
    linker
        .func_wrap_async("host", "read", |call, arguments| {
            Box::new(read(call, arguments))
        })?
        .func_wrap("host", "write", write)?
        .func_wrap("host", "truncate", truncate)?
        .func_wrap("host", "file_size", file_size)?
        .func_wrap("host", "randomness", randomness)?
        .func_wrap("host", "current_time", current_time)?
        .func_wrap("host", "authorize", authorize)?;
    // What Emscripten's C library needs. The environment is empty, and local time is UTC.
    let wasi = "wasi_snapshot_preview1";
    linker
        .func_wrap(wasi, "environ_sizes_get", environ_sizes_get)?
        .func_wrap(wasi, "environ_get", |_: u32, _: u32| OK)?
        .func_wrap("env", "emscripten_resize_heap", resize_heap)?
        .func_wrap("env", "_tzset_js", |_: u32, _: u32, _: u32, _: u32| ())?
        .func_wrap("env", "_localtime_js", local_time)?;
    Ok(())
}

fn memory(call: &Call) -> Result<Memory> {
    let memory = call.data().memory;
    memory.ok_or_else(|| format_err!("SQLite has not started"))
}

fn outside_memory() -> wasmtime::Error {
    format_err!("an address is outside SQLite's memory")
}

pub fn bytes_at(memory: &[u8], address: u32, length: usize) -> Result<&[u8]> {
    let rest = memory.get(address as usize..);
    let bytes = rest.and_then(|rest| rest.get(..length));
    bytes.ok_or_else(outside_memory)
}

/// The C string at an address. `None` for a null pointer, and for what is not UTF-8.
pub fn text_at(memory: &[u8], address: u32) -> Option<&str> {
    if address == 0 {
        return None;
    }
    let rest = memory.get(address as usize..)?;
    CStr::from_bytes_until_nul(rest).ok()?.to_str().ok()
}

fn store(call: &mut Call, address: u32, bytes: &[u8]) -> Result<u32> {
    memory(call)?.write(call, address as usize, bytes)?;
    Ok(OK)
}

/// The number of the page that has this offset of the file.
fn page_at(offset: u64) -> Result<u32> {
    Ok(u32::try_from(offset / page::SIZE as u64 + 1)?)
}

/// SQLite reads whole pages, or a part of the header.
async fn read(mut call: Call<'_>, arguments: (u32, u32, u32, u64)) -> Result<u32> {
    let (_file, buffer, length, offset) = arguments;
    let number = page_at(offset)?;
    let file = &mut call.data_mut().file;
    let (page, code) = if number <= file.page_count() {
        (file.read(number).await?, OK)
    } else {
        ([0; page::SIZE], SHORT_READ)
    };
    let start = (offset % page::SIZE as u64) as u32;
    let Ok(part) = bytes_at(&page, start, length as usize) else {
        return Ok(IO_ERROR);
    };
    store(&mut call, buffer, part)?;
    Ok(code)
}

fn write(mut call: Call, _file: u32, buffer: u32, length: u32, offset: u64) -> Result<u32> {
    if length as usize != page::SIZE || !offset.is_multiple_of(page::SIZE as u64) {
        return Ok(IO_ERROR);
    }
    let (memory, state) = memory(&call)?.data_and_store_mut(&mut call);
    let page = bytes_at(memory, buffer, page::SIZE)?;
    state.file.write(page_at(offset)?, page)?;
    Ok(OK)
}

fn truncate(mut call: Call, _file: u32, size: u64) -> Result<u32> {
    call.data_mut().file.truncate(page_at(size)? - 1)?;
    Ok(OK)
}

fn file_size(mut call: Call, _file: u32, out: u32) -> Result<u32> {
    let size = u64::from(call.data().file.page_count()) * page::SIZE as u64;
    store(&mut call, out, &size.to_le_bytes())
}

/// Seeds SQLite's own generator.
fn randomness(mut call: Call, _vfs: u32, length: u32, out: u32) -> Result<u32> {
    let seed: [u8; 256] = rand::random();
    let seed = &seed[..seed.len().min(length as usize)];
    store(&mut call, out, seed)?;
    Ok(seed.len() as u32)
}

fn current_time(mut call: Call, _vfs: u32, out: u32) -> Result<u32> {
    let now = UNIX_EPOCH_JULIAN_MS.saturating_add(call.data().clock.now().unix_ms());
    store(&mut call, out, &now.to_le_bytes())
}

fn authorize(
    mut call: Call,
    _data: u32,
    code: u32,
    first: u32,
    second: u32,
    database: u32,
    _trigger: u32,
) -> Result<u32> {
    let (memory, state) = memory(&call)?.data_and_store_mut(&mut call);
    let action = Action {
        code,
        first: text_at(memory, first),
        second: text_at(memory, second),
        database: text_at(memory, database),
    };
    Ok(state.rules.decide(&action) as u32)
}

fn environ_sizes_get(mut call: Call, count: u32, bytes: u32) -> Result<u32> {
    store(&mut call, count, &[0; 4])?;
    store(&mut call, bytes, &[0; 4])
}

/// The limiter traps past the class's `memory`, so a return means success.
fn resize_heap(mut call: Call, bytes: u32) -> Result<u32> {
    let memory = memory(&call)?;
    let pages = u64::from(bytes).div_ceil(WASM_PAGE_BYTES);
    let missing = pages.saturating_sub(memory.size(&call));
    memory.grow(&mut call, missing)?;
    Ok(1)
}

/// Fills in the members of a `struct tm` that SQLite reads.
fn local_time(mut call: Call, seconds: i64, out: u32) -> Result<()> {
    let time = TimeZone::UTC.to_datetime(jiff::Timestamp::from_second(seconds)?);
    let members: [i32; 6] = [
        time.second().into(),
        time.minute().into(),
        time.hour().into(),
        time.day().into(),
        i32::from(time.month()) - 1,
        i32::from(time.year()) - 1900,
    ];
    store(&mut call, out, members.map(i32::to_le_bytes).as_flattened())?;
    Ok(())
}
