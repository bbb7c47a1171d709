//! From a component's bytes to code that can be instantiated, compiling as little as possible.
//!
//! `split` takes the component's files, and an interpreter's core modules, out of it. Each part
//! that is neither loaded nor in the `cache` goes to the `compiler`. They are then linked again.

mod cache;
mod compiler;
mod split;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime::Module;
use wasmtime::component::{Component, InstancePre, Linker};

use self::cache::CodeCache;
use self::compiler::{Budget, Compiled, Kind, Outcome};
use super::Guest;
use super::files::{self, Archive};
use crate::{Error, ErrorKind, Limits, Result};

const BUILD_HINT: &str = "build it with `torpor build`";

/// A component, compiled and linked.
#[derive(Clone)]
pub struct Code {
    pub(super) linked: InstancePre<Guest>,
    pub(super) files: Option<Arc<Archive>>,
    /// Keeps these in [`CodeLoader::in_use`].
    _modules: Arc<[Arc<SharedModule>]>,
}

/// A core module that several components can import. It is code alone: instances share no state
/// through it.
struct SharedModule {
    module: Module,
    /// What compiling it took. That counts against the budget of each component that has it, so
    /// the limit also bounds the work of a node whose cache is empty.
    compile_cpu: Duration,
}

pub struct CodeLoader {
    linker: Linker<Guest>,
    cache: CodeCache,
    /// The loaded modules by their names in the cache, for as long as some [`Code`] has them.
    in_use: Mutex<HashMap<String, Weak<SharedModule>>>,
}

/// A component or a module, which is `loaded` unless it has yet to be compiled.
struct Part<T> {
    wasm: Bytes,
    file_name: String,
    loaded: Option<T>,
}

/// What there is of a component before the compiler has run.
struct Found {
    modules: Vec<Part<Arc<SharedModule>>>,
    component: Part<Component>,
    files: Option<Arc<Archive>>,
}

impl Found {
    /// What the compiler must do: the modules in their order, and then the component.
    fn missing(&self) -> Vec<(Kind, Bytes)> {
        let mut missing = Vec::new();
        for part in &self.modules {
            if part.loaded.is_none() {
                missing.push((Kind::Module, part.wasm.clone()));
            }
        }
        if self.component.loaded.is_none() {
            missing.push((Kind::Component, self.component.wasm.clone()));
        }
        missing
    }

    fn cpu_spent(&self) -> Duration {
        let loaded = self.modules.iter().filter_map(|part| part.loaded.as_ref());
        loaded.map(|module| module.compile_cpu).sum()
    }
}

impl CodeLoader {
    /// `linker` has the host's imports, and `cache` is the folder for compiled code.
    pub fn new(linker: Linker<Guest>, cache: PathBuf) -> Self {
        Self {
            cache: CodeCache::new(cache, linker.engine()),
            linker,
            in_use: Mutex::default(),
        }
    }

    /// `limits` bound the compiler.
    pub async fn load(self: &Arc<Self>, component: Bytes, limits: Option<&Limits>) -> Result<Code> {
        check_header(&component)?;
        let budget = limits.map(|limits| Budget::new(limits, component.len()));
        let loader = self.clone();
        let look_up = move || loader.look_up(component);
        let found = tokio::task::spawn_blocking(look_up).await??;

        let budget = budget.map(|budget| budget.after(found.cpu_spent()));
        let compiled = match compiler::compile(found.missing(), budget).await? {
            Outcome::Compiled(compiled) => compiled,
            Outcome::Invalid(fault) => {
                return Err(invalid_component(format!(
                    "it cannot be compiled ({fault}); {BUILD_HINT}"
                )));
            }
            Outcome::Exceeded(limit) => {
                return Err(invalid_component(format!(
                    "compiling it went over {}; split its largest functions, \
                     or raise that with `--limit {}=...`",
                    limits.cloned().unwrap_or_default().describe(limit),
                    limit.name()
                )));
            }
        };
        let loader = self.clone();
        tokio::task::spawn_blocking(move || loader.link(found, compiled)).await?
    }

    /// Loads a core module that is part of Torpor, and so needs no limits.
    pub async fn load_own_module(self: &Arc<Self>, wasm: Bytes) -> Result<Module> {
        let file_name = self.cache.file_name(Kind::Module, &wasm);
        let loader = self.clone();
        let name = file_name.clone();
        let look_up = move || loader.load_module(&name, &loader.cache.get(&name)?).ok();
        if let Some(shared) = tokio::task::spawn_blocking(look_up).await? {
            return Ok(shared.module.clone());
        }
        let outcome = compiler::compile(vec![(Kind::Module, wasm)], None).await?;
        let loader = self.clone();
        let load = move || match outcome {
            Outcome::Compiled(compiled) if compiled.len() == 1 => {
                loader.cache.put(&file_name, &compiled[0]);
                Ok(loader.load_module(&file_name, &compiled[0])?.module.clone())
            }
            _ => Err(ErrorKind::Internal.error("one of Torpor's own modules does not compile")),
        };
        tokio::task::spawn_blocking(load).await?
    }

    /// Removes a component from the cache. Its shared modules stay, since they have no memory and
    /// so none of its data. Blocks.
    pub fn forget(&self, whole: Bytes) {
        let (code, _) = split::take_custom_section(whole, files::SECTION_NAME);
        self.cache.remove_component(&split::split(code).component);
    }

    /// Blocks.
    fn look_up(&self, whole: Bytes) -> Result<Found> {
        let (code, section) = split::take_custom_section(whole, files::SECTION_NAME);
        let files = section.map(Archive::parse).transpose().map_err(|fault| {
            invalid_component(format!("its files cannot be read ({fault}); {BUILD_HINT}"))
        })?;
        let parts = split::split(code);
        let mut modules = Vec::new();
        for wasm in parts.modules {
            let file_name = self.cache.file_name(Kind::Module, &wasm);
            let in_use = self.in_use.lock().get(&file_name).and_then(Weak::upgrade);
            let loaded = in_use.or_else(|| {
                let cached = self.cache.get(&file_name)?;
                self.load_module(&file_name, &cached).ok()
            });
            modules.push(Part {
                wasm,
                file_name,
                loaded,
            });
        }
        let file_name = self.cache.file_name(Kind::Component, &parts.component);
        let cached = self.cache.get(&file_name);
        let component = Part {
            wasm: parts.component,
            file_name,
            loaded: cached.and_then(|cached| self.load_component(&cached).ok()),
        };
        Ok(Found {
            modules,
            component,
            files: files.map(Arc::new),
        })
    }

    /// Fills what was [missing](Found::missing) from `compiled`, and caches that once the whole has
    /// linked. Blocks.
    fn link(&self, found: Found, compiled: Vec<Compiled>) -> Result<Code> {
        let mut compiled = compiled.iter();
        let mut fresh = Vec::new();
        let mut take_fresh = |file_name: &str| -> Result<&Compiled> {
            let part = compiled
                .next()
                .ok_or_else(|| ErrorKind::Internal.error("the compiler left a part out"))?;
            fresh.push((file_name.to_owned(), part));
            Ok(part)
        };
        let mut modules = Vec::new();
        for part in found.modules {
            modules.push(match part.loaded {
                Some(module) => module,
                None => self.load_module(&part.file_name, take_fresh(&part.file_name)?)?,
            });
        }
        let component = match found.component.loaded {
            Some(component) => component,
            None => self.load_component(take_fresh(&found.component.file_name)?)?,
        };

        let mut linker = self.linker.clone();
        for (position, shared) in modules.iter().enumerate() {
            let name = split::import_name(position);
            let defined = linker.root().module(&name, &shared.module);
            defined.map_err(not_loadable)?;
        }
        let linked = linker.instantiate_pre(&component).map_err(|error| {
            invalid_component(format!(
                "it imports something that this host lacks ({error:#}); \
                 remove that import, or upgrade Torpor"
            ))
        })?;
        for (file_name, part) in fresh {
            self.cache.put(&file_name, part);
        }
        Ok(Code {
            linked,
            files: found.files,
            _modules: modules.into(),
        })
    }

    /// `compiled` must be the compiler's own output, fresh or from the cache.
    fn load_module(&self, file_name: &str, compiled: &Compiled) -> Result<Arc<SharedModule>> {
        #[allow(
            unsafe_code,
            reason = "wasmtime trusts these bytes, which are its own output and have been checked"
        )]
        let module = unsafe { Module::deserialize(self.linker.engine(), &compiled.code) };
        let shared = Arc::new(SharedModule {
            module: module.map_err(not_loadable)?,
            compile_cpu: compiled.cpu,
        });
        let mut in_use = self.in_use.lock();
        in_use.retain(|_, module| module.strong_count() > 0);
        in_use.insert(file_name.to_owned(), Arc::downgrade(&shared));
        Ok(shared)
    }

    /// `compiled` must be the compiler's own output, fresh or from the cache.
    fn load_component(&self, compiled: &Compiled) -> Result<Component> {
        #[allow(
            unsafe_code,
            reason = "wasmtime trusts these bytes, which are its own output and have been checked"
        )]
        let component = unsafe { Component::deserialize(self.linker.engine(), &compiled.code) };
        component.map_err(not_loadable)
    }
}

fn invalid_component(message: String) -> Error {
    ErrorKind::InvalidComponent.error(message)
}

fn not_loadable(error: wasmtime::Error) -> Error {
    invalid_component(format!("it cannot be loaded ({error:#}); {BUILD_HINT}"))
}

fn check_header(component: &[u8]) -> Result<()> {
    match component {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => Err(invalid_component(format!(
            "it is a core WebAssembly module, not a component; \
             {BUILD_HINT}, or for the wasm32-wasip2 target"
        ))),
        [0, b'a', b's', b'm', ..] => Ok(()),
        _ => Err(invalid_component(format!(
            "it is not WebAssembly; {BUILD_HINT}"
        ))),
    }
}
