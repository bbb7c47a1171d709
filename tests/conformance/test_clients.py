"""The clients that `torpor types` writes."""

import json
import shutil
import sys
import tempfile
import threading
import unittest
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

from harness.case import Case, each_language
from harness.checkers import mypy, tsc
from harness.guests import BINARY, execute
from harness.server import eventually

CALLERS = Path(__file__).with_name("callers")


@each_language
class Clients(Case):
    def setUp(self) -> None:
        super().setUp()
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        shutil.copytree(CALLERS, self.folder, dirs_exist_ok=True)

    def execute(self, *command: object) -> str:
        server = {"TORPOR_URL": self.server.url, "TORPOR_TOKEN": self.server.token}
        return execute(*command, cwd=self.folder, **server)

    def assert_caller_works(self, *command: object) -> None:
        self.assertEqual(self.execute(*command, self.name), "out_of_stock\n")
        eventually(lambda: self.actor("shelf").call("get"), lambda count: count == 3)

    def test_python_client_passes_mypy_and_works(self) -> None:
        self.execute(BINARY, "types", "--app", self.language, "--output", "client.py")
        mypy(self.folder / "caller.py")
        self.assert_caller_works(sys.executable, "caller.py")

    def test_typescript_client_passes_tsc_and_works(self) -> None:
        self.execute(BINARY, "types", "--app", self.language, "--output", "client.mts")
        tsc(self.folder / "caller.mts")
        self.assert_caller_works("node", "caller.mjs")

    def test_pack_gives_the_client_that_the_server_does(self) -> None:
        self.execute(BINARY, "pack", self.server.folder / self.language, "--output", "guest.torpor")
        local = self.execute(BINARY, "types", "guest.torpor", "--lang", "python")
        served = self.execute(BINARY, "types", "--app", self.language, "--lang", "python")
        self.assertEqual(local, served)


TEXT = (
    '@ts-expect-error */ throw 1; /* """; raise SystemExit(1) \\N{x} \' ` ${1} \r1/0\u20281/0\0\n'
    "type: ignore\nmypy: ignore-errors\n@ts-expect-error \\"
)


def record(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "description": TEXT}


def ref(name: str) -> dict[str, str]:
    return {"$ref": f"#/$defs/{name}"}


CLASHING = ("Client", "Run", "Error", "Promise", "Request", "None", "Any", "T", "AActor", "9", "é")
AWKWARD = {
    **record(
        **{TEXT: {"enum": [TEXT, -1, 1.5, True, None], "description": TEXT}},
        **{name: ref(name) for name in (*CLASHING, "Tree", "Loop", "Shape", "Absent")},
        **{"from": {"type": "string"}, "__proto__": {"const": 1}, "": True, "str": False},
        whole={"$ref": "#"},
        pair={"prefixItems": [{"type": "integer"}, ref("Tree")], "minItems": 2, "maxItems": 2},
        maybe={**record(a={"type": "integer"}), "type": ["object", "null"]},
        both={"allOf": [ref("Client"), record(b={"items": {"const": -1}})]},
        open={**record(a={"type": "integer"}), "additionalProperties": {"type": "string"}},
    ),
    "$defs": {
        **{name: record(next=ref(name)) for name in CLASHING},
        "Tree": {
            "anyOf": [
                {"items": ref("Tree")},
                {"type": "object", "additionalProperties": ref("Tree")},
            ]
        },
        "Loop": {"anyOf": [ref("Round"), {"type": "string"}]},
        "Round": ref("Loop"),
        "Shape": {
            **record(id={"type": "string"}),
            "oneOf": [{**record(kind={"const": "a"}), **ref("Shape")}, record(kind={"const": "b"})],
        },
    },
}
NAMES = (
    "call",
    "send",
    "send-call",
    "then",
    "constructor",
    "class",
    "list",
    "str",
    "1",
    "a-1",
    "a1",
)
SIGNATURES = {
    **{name: {"output": {"type": "array"}, "description": TEXT} for name in NAMES},
    "awkward": {"input": AWKWARD, "output": AWKWARD},
    "keyed": {"input": record(self={}, idempotency_key={}), "output": {"enum": [TEXT]}},
    "named": {"input": record(arguments={}, result={}), "output": {"type": "null"}},
    "plain": {"input": {"type": ["array", "null"]}, "output": {"$ref": "#"}},
}


class Describer(BaseHTTPRequestHandler):
    """Describes an app as no SDK would, but any component could."""

    def do_GET(self) -> None:
        members = {"methods": SIGNATURES, "runs": SIGNATURES}
        self.send_response(200)
        self.end_headers()
        app = {"name": "odd", "classes": {"a": members, "2": members, "empty": {}}}
        self.wfile.write(json.dumps(app).encode())

    def log_message(self, *_: object) -> None:
        pass


class AwkwardSchemas(unittest.TestCase):
    def write(self, name: str) -> Path:
        file = Path(self.enterContext(tempfile.TemporaryDirectory())) / name
        with HTTPServer(("127.0.0.1", 0), Describer) as server:
            threading.Thread(target=server.handle_request, daemon=True).start()
            url = f"http://127.0.0.1:{server.server_port}"
            execute(BINARY, "types", "--app", "odd", "--url", url, "--output", file)
        return file

    def test_names_and_descriptions_stay_text_in_python(self) -> None:
        file = self.write("client.py")
        mypy(file)
        show = "import client, json; print(json.dumps([*client.AAwkwardInput.__annotations__]))"
        keys = json.loads(execute(sys.executable, "-c", show, cwd=file.parent))
        self.assertCountEqual(keys, AWKWARD["properties"])

    def test_names_and_descriptions_stay_text_in_typescript(self) -> None:
        file = self.write("client.mts")
        with file.open("a") as code:
            code.write(f"export const key: keyof AAwkwardInput = {json.dumps(TEXT)};\n")
        tsc(file)
        execute("node", file.with_suffix(".mjs"))
