"""Adapts a library to the guest when it is imported, so that an app without it pays nothing."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ADAPTERS = {
    "anyio": "event_loop:load_anyio_backend",
    "anyio._backends._asyncio": "threads:adapt_anyio",
    "asyncio": "event_loop:adapt_asyncio",
    "concurrent.futures._base": "threads:adapt_futures",
    "concurrent.futures.thread": "threads:adapt_executor",
    "http.client": "connections:adapt_http_client",
    "httpx": "transports:adapt_httpx",
    "httpx2": "transports:adapt_httpx",
    "starlette.formparsers": "starlette:adapt_form_parsers",
    "starlette.middleware.exceptions": "starlette:adapt_exceptions",
    "urllib.request": "connections:adapt_urllib",
    "urllib3.connection": "connections:adapt_urllib3",
}
"""For each module, the function in `_adapters` that is given it once it has been executed."""

_STAND_INS = {"_bz2": "bzip2.py", "_ssl": "openssl.py"}
"""Extension modules that the interpreter lacks. With these, `bz2` and `ssl` can be imported."""


def _adapt(module: ModuleType) -> None:
    file, _, function = _ADAPTERS[module.__name__].partition(":")
    getattr(importlib.import_module(f"torpor._adapters.{file}"), function)(module)


class _AdaptingLoader:
    """Stands in for a module's own loader until the module is executed."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = self._loader
        module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _adapt(module)


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in _STAND_INS:
            path = f"{__file__.rpartition('/')[0]}/_adapters/{_STAND_INS[name]}"
            return importlib.util.spec_from_file_location(name, path)
        if name not in _ADAPTERS:
            return None
        for finder in sys.meta_path:
            if finder is not self and (spec := finder.find_spec(name, path, target)):
                spec.loader = _AdaptingLoader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


def install() -> None:
    """Call this before any package is imported."""
    sys.meta_path.insert(0, _Finder())
    for name in _ADAPTERS:
        if name in sys.modules:
            _adapt(sys.modules[name])
