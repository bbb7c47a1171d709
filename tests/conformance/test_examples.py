"""The examples that each language has."""

import tempfile
from pathlib import Path

from harness.case import Case, each_language
from harness.guests import ROOT, build_all, example
from harness.mock import Mock, script
from harness.server import Server, eventually


@each_language
class Examples(Case):
    @classmethod
    def setUpClass(cls) -> None:
        """With a server of their own, the examples are built only if they are tested."""
        names = [example(name, cls.language) for name in ("counter", "assistant")]
        apps = build_all(ROOT / "examples" / name for name in names)
        folder, cls.mock = Path(cls.enterClassContext(tempfile.TemporaryDirectory())), Mock()
        cls.addClassCleanup(cls.mock.close)
        cls.server = Server(folder, [f"--var=model_url={cls.mock.url}/model"])
        cls.server.start(apps)
        cls.addClassCleanup(cls.server.kill)

    def test_counter_counts_now_and_later(self) -> None:
        counter = self.actor("counter", app=example("counter", self.language))
        self.assertEqual([counter.call("increment"), counter.call("get")], [1, 1])
        for ms in (3_600_000, 150, 50):
            counter.call("increment-later", ms=ms)
        eventually(lambda: counter.call("get"), lambda count: count == 3)
        self.assertIsNotNone(counter.get()["alarm"]["due_at"])

    def test_assistant_adds_and_remembers(self) -> None:
        assistant = self.actor("assistant", app=example("assistant", self.language))
        turns = {"add": {"a": 2, "b": 3.5}, "remember": {"note": "likes sums"}}, "$results"
        answer = assistant.start("chat", prompt=script(self.name, *turns)).output()
        self.assertRegex(answer, r"^5\.5\|")
        self.assertEqual(assistant.call("notes"), ["likes sums"])
        assistant.start("chat", prompt=script(self.name, "hello")).output()
        self.assertIn("likes sums", self.mock.seen(self.name)[-1].json()["messages"][0]["content"])

    def test_assistant_finds_an_old_note_by_search(self) -> None:
        assistant = self.actor("assistant", app=example("assistant", self.language))
        newest = ["Bo rows", "Cy sings", "Di paints"]
        for note in ["Ann drinks green tea", "Al knits", *newest]:
            turns = {"remember": {"note": note}}, "Noted."
            assistant.start("chat", prompt=script(self.name, *turns)).output()
        found = assistant.call("recall", text='Who is "drinking (NOT coffee?')
        self.assertCountEqual(found, ["Ann drinks green tea", *newest])
        self.assertCountEqual(assistant.call("recall", text="?"), newest)
