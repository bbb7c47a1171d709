//! One instance of SQLite with its open database, and calls of its C interface.

use std::sync::Arc;

use wasmtime::{Instance, Memory, Store, TypedFunc, WasmParams, WasmResults, format_err};

use super::imports::{State, bytes_at, text_at};
use super::{Fault, SqliteCode};
use crate::sandbox::Grants;
use crate::sandbox::instance::yield_at_each_tick;
use crate::{ErrorKind, Limit};

pub const OK: u32 = 0;
pub const ROW: u32 = 100;
pub const DONE: u32 = 101;
const TOO_BIG: u32 = 18;
const CONSTRAINT: u32 = 19;

/// The size of `glue.wat`'s description of one value of a row.
pub const CELL_BYTES: usize = 16;
const MAX_COLUMNS: usize = 2000;
/// The size of the stack that this build of SQLite has in its memory.
const STACK_BYTES: u32 = 512 << 10;
/// The end of that stack, which must stay unused.
const STACK_GUARD: [u8; 4096] = [0; 4096];

/// Each row has a function's name without `sqlite3_`, its parameters and its result.
macro_rules! functions {
    ($($name:ident: $parameters:ty => $result:ty;)*) => {
        pub struct Functions {
            $(pub $name: TypedFunc<$parameters, $result>,)*
        }

        impl Functions {
            fn of(sqlite: &Instance, store: &mut Store<State>) -> wasmtime::Result<Self> {
                Ok(Self {
                    $($name: sqlite
                        .get_typed_func(&mut *store, concat!("sqlite3_", stringify!($name)))?,)*
                })
            }
        }
    };
}

functions! {
    _wasm_db_config_ip: (u32, u32, u32, u32) => u32;
    bind_blob: (u32, u32, u32, u32, i32) => u32;
    bind_double: (u32, u32, f64) => u32;
    bind_int64: (u32, u32, i64) => u32;
    bind_parameter_count: u32 => u32;
    bind_parameter_name: (u32, u32) => u32;
    bind_text: (u32, u32, u32, u32, i32) => u32;
    changes64: u32 => u64;
    clear_bindings: u32 => u32;
    column_count: u32 => u32;
    column_name: (u32, u32) => u32;
    errmsg: u32 => u32;
    finalize: u32 => u32;
    get_autocommit: u32 => u32;
    last_insert_rowid: u32 => i64;
    limit: (u32, u32, u32) => u32;
    prepare_v2: (u32, u32, i32, u32, u32) => u32;
    realloc: (u32, u32) => u32;
    reset: u32 => u32;
    set_last_insert_rowid: (u32, i64) => ();
    stmt_readonly: u32 => u32;
    total_changes64: u32 => u64;
}

pub struct Sqlite {
    pub store: Store<State>,
    pub functions: Functions,
    pub next_row: TypedFunc<(u32, u32), u32>,
    /// The address of the `sqlite3`.
    pub db: u32,
    /// Where calls put their results. It has room for the description of any row.
    pub output: u32,
    pub grants: Arc<Grants>,
    memory: Memory,
    /// Where a call's text or blob is put, and how much room that has.
    input: u32,
    input_capacity: usize,
    stack_guard: u32,
}

/// Calls one of the [`Functions`] of a [`Sqlite`].
macro_rules! call {
    ($sqlite:expr, $name:ident, $arguments:expr) => {{
        let arguments = $arguments;
        let function = &$sqlite.functions.$name;
        function.call_async(&mut $sqlite.store, arguments).await?
    }};
}
pub(super) use call;

impl Sqlite {
    pub async fn start(
        code: &SqliteCode,
        engine: &wasmtime::Engine,
        state: State,
        grants: Arc<Grants>,
    ) -> wasmtime::Result<Self> {
        let mut store = Store::new(engine, state);
        store.limiter(|state| &mut state.limiter);
        yield_at_each_tick(&mut store);
        let (sqlite, glue) = code.instantiate(&mut store).await?;
        let memory = sqlite.get_memory(&mut store, "memory");
        let memory = memory.ok_or_else(|| format_err!("SQLite has no memory"))?;
        store.data_mut().memory = Some(memory);

        let stack_top: u32 =
            call_once(&sqlite, &mut store, "emscripten_stack_get_current", ()).await?;
        let db = call_once(&glue, &mut store, "connect", ()).await?;
        let output_bytes = (MAX_COLUMNS * CELL_BYTES) as u32;
        let output = call_once(&sqlite, &mut store, "sqlite3_malloc", output_bytes).await?;
        Ok(Self {
            functions: Functions::of(&sqlite, &mut store)?,
            next_row: glue.get_typed_func(&mut store, "next_row")?,
            store,
            db,
            output,
            grants,
            memory,
            input: 0,
            input_capacity: 0,
            stack_guard: stack_top.saturating_sub(STACK_BYTES),
        })
    }

    pub fn state(&mut self) -> &mut State {
        self.store.data_mut()
    }

    pub fn bytes(&self, address: u32, length: usize) -> wasmtime::Result<&[u8]> {
        bytes_at(self.memory.data(&self.store), address, length)
    }

    pub fn text(&self, address: u32) -> &str {
        text_at(self.memory.data(&self.store), address).unwrap_or_default()
    }

    /// The pointer that a call has left at this offset of [`Sqlite::output`].
    pub fn output_pointer(&self, offset: u32) -> wasmtime::Result<u32> {
        let bytes = self.bytes(self.output.saturating_add(offset), 4)?;
        Ok(u32::from_le_bytes(bytes.try_into()?))
    }

    /// Copies bytes into SQLite's memory, with a zero after them, in place of the last ones. Returns
    /// their address.
    pub async fn put_input(&mut self, bytes: &[u8]) -> wasmtime::Result<u32> {
        if bytes.len() >= self.input_capacity {
            self.input_capacity = (bytes.len() + 1).next_multiple_of(4096);
            self.input = call!(self, realloc, (self.input, self.input_capacity.try_into()?));
            if self.input == 0 {
                return Err(format_err!("SQLite is out of memory"));
            }
        }
        let start = self.input as usize;
        self.memory.write(&mut self.store, start, bytes)?;
        self.memory
            .write(&mut self.store, start + bytes.len(), &[0])?;
        Ok(self.input)
    }

    /// Turns one of the connection's `SQLITE_DBCONFIG_` options on or off.
    pub async fn configure(&mut self, option: u32, is_on: bool) -> Result<(), Fault> {
        let code = call!(self, _wasm_db_config_ip, (self.db, option, is_on.into(), 0));
        self.check(code).await
    }

    /// Fails with SQLite's own message, unless `code` means success.
    pub async fn check(&mut self, code: u32) -> Result<(), Fault> {
        if matches!(code, OK | ROW | DONE) {
            return Ok(());
        }
        if let Some(denial) = self.state().rules.denial.take() {
            return Err(ErrorKind::Sql.error(denial).into());
        }
        let message = call!(self, errmsg, self.db);
        let message = self.text(message);
        let limits = &self.grants.limits;
        Err(Fault::Refused(match code {
            CONSTRAINT => ErrorKind::SqlConstraint.error(message),
            TOO_BIG => limits.exceeded_as(
                ErrorKind::LimitExceeded,
                Limit::ValueSize,
                "a text, a blob or a row of the database",
            ),
            _ => ErrorKind::Sql.error(message),
        }))
    }

    /// A stack that overflows does not trap: it runs into SQLite's static data. Nothing may be stored
    /// after that.
    pub fn check_stack(&self) -> wasmtime::Result<()> {
        if self.bytes(self.stack_guard, STACK_GUARD.len())? != STACK_GUARD {
            return Err(wasmtime::Trap::StackOverflow.into());
        }
        Ok(())
    }
}

async fn call_once<P: WasmParams + Sync, R: WasmResults + Sync>(
    instance: &Instance,
    store: &mut Store<State>,
    name: &str,
    arguments: P,
) -> wasmtime::Result<R> {
    let function = instance.get_typed_func(&mut *store, name)?;
    function.call_async(store, arguments).await
}
