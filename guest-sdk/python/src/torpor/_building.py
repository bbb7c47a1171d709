"""What the builder has the interpreter do before each snapshot.

It calls `sys._torpor_building` with the name of a task, a zero byte, and the task's argument.
"""

import gc
import importlib.util
import json
import marshal
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

from . import _dispatch, _faults, _late_imports, _step_bodies, _top_level
from ._errors import DefinitionError
from ._late_imports import APP_FOLDER

_UNCHECKED_HASH = (1).to_bytes(4, "little")
"""The flags of a bytecode file that is used without a look at its source (PEP 552)."""

description = ""
"""Of the app, once that is loaded."""


def copy_out(folders: Iterable[str], target: str) -> None:
    """Hands the builder the files that only componentize-py has."""
    for folder in folders:
        for file in Path("/", folder).rglob("*"):
            if file.is_file():
                copy = Path(f"{target}{file}")
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(file.read_bytes())


def _compile(argument: bytes) -> bytes:
    """Takes a path, a zero byte and a source. Gives nothing if that does not compile."""
    path, _, source = argument.partition(b"\0")
    try:
        with warnings.catch_warnings(action="ignore"):
            code = compile(source, path.decode(), "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return b""
    header = importlib.util.MAGIC_NUMBER + _UNCHECKED_HASH + importlib.util.source_hash(source)
    return header + marshal.dumps(code)


def _preload(argument: bytes) -> bytes:
    """Takes pairs of a module and a name to import from it. Gives nothing unless one fails."""
    sys.path_importer_cache.clear()
    try:
        for module, name in json.loads(argument):
            __import__(module, fromlist=[name] if name else [])
    except BaseException as error:
        return repr(error).encode(errors="replace")
    _settle()
    return b""


def _load(argument: bytes) -> bytes:
    """Takes the paths of the modules that can be imported late. Gives the fault, if any."""
    global description
    _forget_folders()
    try:
        with _top_level.refusing_chance_and_time(APP_FOLDER):
            module = __import__("app")
        _dispatch.adopt_asgi_app(getattr(module, "app", None))
        _step_bodies.check_modules(APP_FOLDER, json.loads(argument))
        description = _dispatch.describe()
    except BaseException as error:
        if _faults.is_of_relative_path(error):
            error.add_note(_faults.RELATIVE_PATH)
        text = _faults.trace(error).replace(f"{DefinitionError.__module__}.", "")
        return text.encode(errors="replace")
    # Formatting a traceback imports modules too.
    _faults.trace(Exception())
    # A search in vain lists each folder of the module path, which no instance then has to do.
    importlib.util.find_spec("_torpor_absent")
    # Not all of the app's files are there at run time.
    _forget_folders()
    _late_imports.isolate()
    _settle()
    return b""


def _forget_folders() -> None:
    """Drops what imports have cached of the app's folders, and of those that were missing."""
    for folder, finder in list(sys.path_importer_cache.items()):
        if finder is None or f"{folder}/".startswith(APP_FOLDER):
            del sys.path_importer_cache[folder]


def _settle() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    gc.collect()
    # A collection writes to each object that it visits, and so would copy the snapshot's pages
    # into every instance.
    gc.freeze()


def _answer(request: bytes) -> bytes:
    task, _, argument = request.partition(b"\0")
    return {b"compile": _compile, b"preload": _preload, b"load": _load}[task](argument)


sys.dont_write_bytecode = True
vars(sys)["_torpor_building"] = _answer
