"""The type checkers for generated clients, in the versions that the SDKs pin."""

import functools
from pathlib import Path

from .guests import ROOT, build, execute, guest

_TSC_OPTIONS = (
    *("--strict", "--exactOptionalPropertyTypes", "--noImplicitOverride", "--noUnusedLocals"),
    *("--erasableSyntaxOnly", "--skipLibCheck", "--target", "es2023", "--module", "nodenext"),
)


@functools.cache
def _mypy() -> Path:
    venv, requirements = "target/lint-venv", "guest-sdk/python/requirements-check.txt"
    execute("bash", "-c", f"source scripts/prerequisites.sh && need_venv {venv} {requirements}")
    return ROOT / venv / "bin/mypy"


@functools.cache
def _tsc() -> Path:
    find = 'console.log((await import("./build/sdk/builder/install.mjs")).installTools())'
    tools = execute("node", "--input-type=module", "-e", find, cwd=build(guest("typescript")))
    return Path(tools.strip()) / "node_modules/typescript/bin/tsc"


def mypy(file: Path) -> None:
    """Checks a file and what it imports."""
    cache = f"--cache-dir={ROOT}/target/python-check/mypy"
    execute(_mypy(), "--strict", "--python-version=3.11", cache, file.name, cwd=file.parent)


def tsc(file: Path) -> None:
    """Checks a file and what it imports, and writes JavaScript beside them."""
    execute("node", _tsc(), *_TSC_OPTIONS, file.name, cwd=file.parent)
