"""A durable agent. Kill the server in mid-conversation, and no finished call is made again."""

import re

from torpor import Actor, Error, Run, run, tool

RECALL = """
    SELECT text FROM (SELECT text FROM notes WHERE notes MATCH ? ORDER BY rank LIMIT 10)
    UNION SELECT text FROM (SELECT text FROM notes ORDER BY rowid DESC LIMIT 3)
"""


class Assistant(Actor):
    @run
    @staticmethod
    def chat(run: Run, prompt: str) -> str:
        """Answers a prompt, with the help of tools."""
        notes = run.own(Assistant).recall(prompt)
        system = f"Be brief. Your notes from earlier chats: {notes}"
        try:
            return run.submit(prompt, system=system).text
        except Error as error:
            if error.code != "limit_exceeded":
                raise
            # The run ends at its limit all the same, with this as its summary.
            return f"I had to stop: {error.message}"

    @tool(read_only=True)
    @staticmethod
    def add(a: float, b: float) -> str:
        """Adds two numbers."""
        return str(a + b).removesuffix(".0")

    @tool
    def remember(self, note: str) -> None:
        """Keeps a note for later chats."""
        self.ctx.storage.sql.exec("INSERT INTO notes (text) VALUES (?)", note)

    def recall(self, text: str) -> list[str]:
        """The notes that best match a text, and the newest few."""
        # In quotes, no word is taken for FTS5's syntax.
        any_word = '" OR "'.join(re.findall(r"\w+", text)[:100])
        return self.ctx.storage.sql.exec(RECALL, f'"{any_word}"').to_list(str)

    def notes(self) -> list[str]:
        """The notes that it has kept."""
        return self.ctx.storage.sql.exec("SELECT text FROM notes ORDER BY rowid").to_list(str)
