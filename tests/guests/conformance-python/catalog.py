"""SQL."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torpor import Actor, Error, Run, run


@dataclass
class Book:
    id: int
    title: str
    is_lent: bool
    embedding: list[float] | None


class Catalog(Actor):
    def add(self, title: str, embedding: list[float] | None = None) -> int:
        insert = "INSERT INTO books (title, embedding) VALUES (?, ?)"
        return self.ctx.storage.sql.exec(insert, title, embedding).last_row_id

    def add_then_refuse(self, title: str) -> None:
        self.add(title)
        raise Error("refused", "after an insert")

    def lend(self, pattern: str) -> int:
        update = "UPDATE books SET is_lent = :is_lent WHERE title LIKE :pattern"
        return self.ctx.storage.sql.exec(update, pattern=pattern, is_lent=True).rows_written

    def books(self) -> list[Book]:
        return self.ctx.storage.sql.exec("SELECT * FROM books ORDER BY id").to_list(Book)

    def nearest(self, to: list[float]) -> list[str]:
        select = "SELECT title FROM books ORDER BY vec_distance_cosine(embedding, ?) LIMIT 2"
        return [row["title"] for row in self.ctx.storage.sql.exec(select, to)]

    def one(self, query: str) -> str:
        """The text of the only row, whose one column is `text`."""
        return self.ctx.storage.sql.exec(query).one(str)

    def echo_integer(self, digits: str) -> list[str]:
        """An integer in decimal, as SQLite saw it and as it came back."""
        seen, back = next(self.ctx.storage.sql.exec("SELECT quote(?1), ?1", int(digits)).raw())
        return [seen, str(back)]

    def echo(self, text: str, bytes: list[int], real: float) -> Any:
        """The types that SQLite saw, and the values that came back."""
        types = "concat_ws(' ', typeof(?1), typeof(?2), typeof(?3), typeof(?4))"
        select = f"SELECT {types}, ?1, ?2, ?3, ?4"
        row = next(self.ctx.storage.sql.exec(select, text, bytearray(bytes), real, None).raw())
        return [row[0], row[1], list(row[2]), row[3], row[4]]

    def read_side_by_side(self, query: str) -> Any:
        """Reads two long results in step, after giving up many others."""
        sql = self.ctx.storage.sql
        for _ in range(100):
            sql.exec(query).first()
        left = sql.exec(query)
        right = sql.exec(query)
        total = sum(a[0] + b[1] for a, b in zip(left.raw(), right.raw(), strict=True))
        return {"columns": left.column_names, "sum": total}

    def nest(self, failing: str) -> list[str]:
        """Writes a row and a key at each of three levels, and fails in the named transaction."""
        storage = self.ctx.storage

        def write(level: str) -> None:
            self.add(level)
            storage.put_many({"last": level, level: level})

        def end(level: str) -> None:
            if level == failing:
                raise Error("undone", level)

        write("turn")
        with suppress(Error), storage.transaction():
            write("outer")
            with suppress(Error), storage.transaction():
                write("inner")
                storage.delete("turn")
                end("inner")
            end("outer")
        return [f"{key}={value}" for key, value in storage.list(str).items()]

    def clear_in_transaction(self) -> None:
        with self.ctx.storage.transaction():
            self.ctx.storage.delete_all()

    def size(self) -> int:
        return self.ctx.storage.sql.database_size

    @run
    @staticmethod
    def index(run: Run, title: str) -> int:
        return run.own(Catalog).add(title, run.embed([title]).vectors[0])
