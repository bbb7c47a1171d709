"""Builds the guests and examples, and lays them out as apps."""

import os
import shutil
import subprocess
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
ALL_LANGUAGES = ("rust", "python", "typescript")
LANGUAGES = os.environ.get("TORPOR_LANGUAGES", "").replace(",", " ").split() or [*ALL_LANGUAGES]
BINARY = os.environ.get("TORPOR_BIN") or str(ROOT / "target/suites/torpor")
COMPONENT = "build/app.wasm"

if unknown := set(LANGUAGES) - set(ALL_LANGUAGES):
    raise SystemExit(f"TORPOR_LANGUAGES has {sorted(unknown)}; choose among {ALL_LANGUAGES}")
if not (_found := shutil.which(BINARY)):
    raise SystemExit(f"there is no program {BINARY}; build torpor, or name it in TORPOR_BIN")
BINARY = str(Path(_found).resolve())


def execute(*command: object, cwd: Path = ROOT, **variables: str) -> str:
    """Runs a command that must succeed, with the shared tools and code, and returns its stdout."""
    shared = {"TORPOR_TOOLS": "target/guest-tools", "TORPOR_CODE_CACHE": "target/code-cache"}
    defaults = {name: str(ROOT / path) for name, path in shared.items()}
    words, environment = [str(word) for word in command], {**defaults, **os.environ, **variables}
    done = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"`{' '.join(words)}` failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def build(app: Path) -> Path:
    """Builds an app in place, and returns its folder."""
    execute(BINARY, "build", app)
    return app


def build_all(apps: Iterable[Path]) -> list[Path]:
    """Builds apps side by side, since a build mostly uses one core."""
    with ThreadPoolExecutor() as pool:
        return list(pool.map(build, apps))


def guest(language: str) -> Path:
    """The folder of a language's guest."""
    return ROOT / f"tests/guests/conformance-{language}"


def example(name: str, language: str) -> str:
    """The name of an example in a language."""
    return name if language == "rust" else f"{name}-{language}"


def neighbours(language: str) -> dict[str, str]:
    """The languages of the classes that the app `mixed-LANGUAGE` takes from other components."""
    at = LANGUAGES.index(language)
    return {"shelf": LANGUAGES[(at + 1) % len(LANGUAGES)], "worker": LANGUAGES[at - 1]}


def lay_out(folder: Path) -> list[Path]:
    """Builds the guests, and returns the folders of the apps to serve."""
    manifest = (ROOT / "tests/conformance/torpor.toml").read_text()
    build_all(map(guest, LANGUAGES))
    built = {language: guest(language) / COMPONENT for language in LANGUAGES}
    apps = []

    def add(name: str, text: str, components: dict[str, Path]) -> None:
        (folder / name / "build").mkdir(parents=True)
        (folder / name / "torpor.toml").write_text(text)
        shutil.copytree(ROOT / "tests/conformance/migrations", folder / name / "migrations")
        for path, source in components.items():
            shutil.copy(source, folder / name / path)
        apps.append(folder / name)

    for language in LANGUAGES:
        add(language, manifest, {COMPONENT: built[language]})
        if len(LANGUAGES) > 1:
            text, components = manifest, {COMPONENT: built[language]}
            for class_name, other in neighbours(language).items():
                table, path = f"[actors.{class_name}]\n", f"build/{other}.wasm"
                text = text.replace(table, f'{table}component = "{path}"\n')
                components[path] = built[other]
            add(f"mixed-{language}", text, components)
    return apps
