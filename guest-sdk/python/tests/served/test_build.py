"""The build script, in the app that `torpor new` makes."""

import os
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness.guests import BINARY, ROOT, execute


class Build(unittest.TestCase):
    def setUp(self) -> None:
        self.app = Path(self.enterContext(tempfile.TemporaryDirectory())) / "my apps/hello"
        execute(BINARY, "new", self.app, "--lang", "python")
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
        return self.execute("torpor", "build", status=status)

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
        script = "python3", "build/sdk/build.py", "build/app.wasm"
        self.assertIn("has no app.py", self.execute(*script, status=1))
