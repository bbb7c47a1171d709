"""An actor's SQL, through each SDK."""

from harness.case import Case, each_language

COUNT_TO = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})"


@each_language
class Sql(Case):
    def setUp(self) -> None:
        super().setUp()
        self.catalog = self.actor("catalog")

    def titles(self) -> list[str]:
        return [book["title"] for book in self.catalog.call("books")]

    def test_rows_are_written_and_read_by_their_columns_names(self) -> None:
        self.assertEqual(self.catalog.call("add", title="Emma", embedding=[0.5, -2]), 1)
        self.assertEqual(self.catalog.call("add", title="Ulysses"), 2)
        self.assertEqual(self.catalog.call("lend", pattern="U%"), 1)
        books = [
            {"id": 1, "title": "Emma", "is_lent": False, "embedding": [0.5, -2]},
            {"id": 2, "title": "Ulysses", "is_lent": True, "embedding": None},
        ]
        self.assertEqual(self.catalog.call("books"), books)
        pages = (
            "SELECT '' || (page_count * page_size) AS text FROM pragma_page_count, pragma_page_size"
        )
        self.assertEqual(self.catalog.call("size"), int(self.catalog.call("one", query=pages)))

    def test_failed_turn_leaves_no_row(self) -> None:
        self.catalog.call("add", title="Emma")
        with self.refused("refused"):
            self.catalog.call("add-then-refuse", title="Ulysses")
        self.assertEqual(self.titles(), ["Emma"])

    def test_failed_statement_has_a_code(self) -> None:
        self.catalog.call("add", title="Emma")
        with self.refused("sql_constraint", "books.title"):
            self.catalog.call("add", title="Emma")
        with self.refused("sql_error", "no such table: films"):
            self.catalog.call("one", query="SELECT title FROM films")

    def test_one_needs_exactly_one_row(self) -> None:
        script = "CREATE TABLE t (text); INSERT INTO t VALUES ('a'); SELECT text FROM t"
        self.assertEqual(self.catalog.call("one", query=script), "a")
        with self.refused("sql_error", "got none"):
            self.catalog.call("one", query="SELECT text FROM t WHERE 0")
        with self.refused("sql_error", "got several"):
            self.catalog.call("one", query="SELECT text FROM t UNION ALL SELECT 'b'")

    def test_integers_are_exact(self) -> None:
        for integer in (0, -1, 2**53 - 1, 2**53 + 1, -(2**53) - 1, 2**63 - 1, -(2**63)):
            digits = str(integer)
            self.assertEqual(self.catalog.call("echo-integer", digits=digits), [digits, digits])
        with self.refused("guest_error", "fit"):
            self.catalog.call("echo-integer", digits=str(2**63))

    def test_values_keep_their_types(self) -> None:
        for text, blob, real in [("", [], 0.1), ("a\0'é🍵", [0, 255, 7], -1e300)]:
            row = self.catalog.call("echo", text=text, bytes=blob, real=real)
            self.assertEqual(row, ["text blob real null", text, blob, real, None])

    def test_long_results_are_read_side_by_side(self) -> None:
        query = f"{COUNT_TO.format(3000)} SELECT i AS a, 2 * i AS b FROM n"
        result = self.catalog.call("read-side-by-side", query=query)
        self.assertEqual(result, {"columns": ["a", "b"], "sum": 3 * sum(range(3001))})

    def test_nearest_vectors_come_first(self) -> None:
        for title, embedding in {"east": [9, 0], "north": [0, 1], "between": [1, 1]}.items():
            self.catalog.call("add", title=title, embedding=embedding)
        self.assertEqual(self.catalog.call("nearest", to=[0.1, 1]), ["north", "between"])

    def test_vector_from_a_model_is_bound_as_it_is(self) -> None:
        for title in ("a", "a much longer title"):
            self.catalog.start("index", title=title).output()
        for book in self.catalog.call("books"):
            self.assertEqual(self.catalog.call("nearest", to=book["embedding"])[0], book["title"])

    def test_failed_transaction_undoes_its_own_rows_and_keys(self) -> None:
        cases = {
            "none": (["turn", "outer", "inner"], ["inner=inner", "last=inner", "outer=outer"]),
            "inner": (["turn", "outer"], ["last=outer", "outer=outer", "turn=turn"]),
            "outer": (["turn"], ["last=turn", "turn=turn"]),
        }
        for failing, (titles, entries) in cases.items():
            self.catalog = self.actor("catalog", failing)
            self.assertEqual(self.catalog.call("nest", failing=failing), entries)
            self.assertEqual(self.titles(), titles)

    def test_transaction_refuses_what_it_could_not_undo(self) -> None:
        with self.refused("sql_error", "call it outside"):
            self.catalog.call("clear-in-transaction")
