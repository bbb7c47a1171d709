"""The build script and the template, laid out as `torpor new` does it."""

import os
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness.guests import BINARY, ROOT

SDK = ROOT / "guest-sdk/python"


class Build(unittest.TestCase):
    def setUp(self) -> None:
        self.app = Path(self.enterContext(tempfile.TemporaryDirectory())) / "my app"
        for source in (SDK / "template").rglob("*.in"):
            name = str(source.relative_to(SDK / "template").with_suffix(""))
            target = self.app / name.replace("gitignore", ".gitignore")
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(source.read_text().replace("{name}", "hello"))
        shutil.copytree(SDK, self.app / "build/sdk", ignore=shutil.ignore_patterns("tests"))
        self.environment = {
            "TORPOR_TOOLS": str(ROOT / "target/guest-tools"),
            **os.environ,
            "PATH": f"{Path(BINARY).parent}{os.pathsep}{os.environ['PATH']}",
        }

    def execute(self, *command: str, status: int = 0) -> str:
        done = subprocess.run(
            command, cwd=self.app, env=self.environment, capture_output=True, text=True
        )
        self.assertEqual(done.returncode, status, done.stderr)
        return done.stderr

    def build(self, status: int = 0) -> str:
        return self.execute("python3", "build/sdk/build.py", "build/app.wasm", status=status)

    def test_template_installs_its_tools_builds_once_and_passes_its_test(self) -> None:
        del self.environment["TORPOR_TOOLS"]
        self.assertIn("Installing componentize-py", self.build())
        self.assertEqual(self.build(), "")
        self.execute(
            ".venv/bin/python", "-c", "from app import Counter; assert Counter().increment() == 1"
        )
        self.assertIn("Ran 1 test", self.execute("python3", "-m", "unittest"))
        (self.app / "app.py").write_text("\nvalue = (\n")
        self.assertIn('File "app.py", line 2', self.build(status=1))

    def test_missing_package_is_explained(self) -> None:
        (self.app / "app.py").write_text("import absent_package\n")
        self.assertRegex(self.build(status=1), r"(?s)app.py.*absent_package.*requirements.txt")

    def test_misuse_is_located(self) -> None:
        source = "from torpor import Actor\nclass A(Actor):\n  async def f(self): ...\n"
        (self.app / "app.py").write_text(source)
        self.assertIn("app.py:3: A.f: remove `async`", self.build(status=1))

    def test_use_of_the_host_while_building_is_explained(self) -> None:
        (self.app / "app.py").write_text("import torpor\ntorpor.Storage().get('a')\n")
        self.assertRegex(self.build(status=1), r"(?s)line 2.*move this into a method")

    def test_package_with_native_code_is_refused(self) -> None:
        (self.app / "requirements.txt").write_text("markupsafe==3.0.2\n")
        self.assertIn("pure-Python wheel", self.build(status=1))

    def test_folder_without_an_app_is_refused(self) -> None:
        (self.app / "app.py").unlink()
        self.assertIn("has no app.py", self.build(status=1))
