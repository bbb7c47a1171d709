//! The two modules of a connection, compiled once for the process.

use std::sync::Arc;

use bytes::Bytes;
use wasm_encoder::reencode::{Reencode, RoundtripReencoder};
use wasm_encoder::{
    ExportKind, ExportSection, ImportSection, MemorySection, RawSection, SectionId,
};
use wasmparser::{Parser, Payload, TypeRef};
use wasmtime::{Extern, Instance, InstancePre, Linker, Module, Store, format_err};

use super::imports::{self, State};
use crate::sandbox::code::CodeLoader;
use crate::{ErrorKind, Result};

/// SQLite's own build for WebAssembly, and `glue.wat`. The build script provides both.
const SQLITE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/sqlite3.wasm"));
const GLUE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/sqlite-glue.wasm"));

/// Room for SQLite's static data, its stack, and the heap of a small database, in pages of 64 KiB.
const INITIAL_PAGES: u64 = 14;

pub struct SqliteCode {
    sqlite: InstancePre<State>,
    glue: Module,
    linker: Linker<State>,
}

impl SqliteCode {
    pub async fn load(loader: Arc<CodeLoader>) -> Result<Self> {
        let failed = |error: wasmtime::Error| {
            ErrorKind::Internal.error(format!("SQLite cannot be loaded: {error:#}"))
        };
        let sqlite = with_own_memory(SQLITE).map_err(failed)?;
        let sqlite = loader.load_own_module(sqlite.into()).await?;
        let glue = loader.load_own_module(Bytes::from_static(GLUE)).await?;
        let mut linker = Linker::new(sqlite.engine());
        imports::add_to_linker(&mut linker).map_err(failed)?;
        // The rest serve a file system that is never used.
        let defined = linker.define_unknown_imports_as_traps(&sqlite);
        defined.map_err(failed)?;
        Ok(Self {
            sqlite: linker.instantiate_pre(&sqlite).map_err(failed)?,
            glue,
            linker,
        })
    }

    /// Returns SQLite's instance, and that of the glue.
    pub(super) async fn instantiate(
        &self,
        store: &mut Store<State>,
    ) -> wasmtime::Result<(Instance, Instance)> {
        let sqlite = self.sqlite.instantiate_async(&mut *store).await?;
        let mut imports: Vec<Extern> = Vec::new();
        for import in self.glue.imports() {
            let found = match import.module() {
                "sqlite" => sqlite.get_export(&mut *store, import.name()),
                _ => self.linker.get_by_import(&mut *store, &import),
            };
            imports.push(found.ok_or_else(|| format_err!("`{}` is missing", import.name()))?);
        }
        let glue = Instance::new_async(store, &self.glue, &imports).await?;
        Ok((sqlite, glue))
    }
}

/// Makes the module define and export the memory that it imports, and start it smaller than 8 MiB.
/// Its instances then come from the pool, and share its static data.
fn with_own_memory(wasm: &[u8]) -> wasmtime::Result<Vec<u8>> {
    let mut module = wasm_encoder::Module::new();
    let mut memories = MemorySection::new();
    for payload in Parser::new(0).parse_all(wasm) {
        match payload? {
            Payload::ImportSection(section) => {
                let mut imports = ImportSection::new();
                for import in section.into_imports() {
                    let import = import?;
                    if let TypeRef::Memory(mut memory) = import.ty {
                        memory.initial = INITIAL_PAGES;
                        memories.memory(RoundtripReencoder.memory_type(memory)?);
                    } else {
                        let ty = RoundtripReencoder.entity_type(import.ty)?;
                        imports.import(import.module, import.name, ty);
                    }
                }
                module.section(&imports);
            }
            Payload::ExportSection(section) => {
                let mut exports = ExportSection::new();
                RoundtripReencoder.parse_export_section(&mut exports, section)?;
                exports.export("memory", ExportKind::Memory, 0);
                module.section(&exports);
            }
            other => {
                let Some((id, range)) = other.as_section() else {
                    continue;
                };
                let data = &wasm[range];
                module.section(&RawSection { id, data });
                if id == SectionId::Table as u8 {
                    module.section(&memories);
                }
            }
        }
    }
    Ok(module.finish())
}
