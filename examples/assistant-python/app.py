"""A durable agent. Kill the server in mid-conversation, and no finished call is made again."""

from dataclasses import field

from torpor import Actor, Error, Run, run, tool


class Assistant(Actor):
    kept: list[str] = field(default_factory=list)

    @run
    @staticmethod
    def chat(run: Run, prompt: str) -> str:
        """Answers a prompt, with the help of tools."""
        notes = run.own(Assistant).notes()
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
        self.kept.append(note)

    def notes(self) -> list[str]:
        """The notes that it has kept."""
        return self.kept
