"""Stored fields under another version of their class: unknown members, and migrations."""

import itertools
from typing import Any

from harness.case import Case, each_language
from harness.server import Actor

WIDE = 2**64 + 7
ADDRESS = {"city": "Ulm", "zip": "89073"}
TEA = {"sku": "tea", "count": 1, "note": "green"}
JAM = {"sku": "jam", "count": 2, "note": "plum"}
OIL = {"sku": "oil", "count": 3}

_copies = itertools.count()


def plain(line: dict[str, Any], **changes: Any) -> dict[str, Any]:
    """A line as version 1 knows it."""
    return {"sku": line["sku"], "count": line["count"], **changes}


class Customers(Case):
    def under(self, version: int, actor: Actor) -> Actor:
        """A sleeping copy of the actor under that version, as after a deployment or a rollback."""
        return self.copy(f"customer-v{version}", actor)

    def copy(self, class_name: str, actor: Actor) -> Actor:
        copy = self.actor(class_name, f"-{next(_copies)}")
        stored = self.server.exchange("GET", f"{actor.path}/export")
        self.server.exchange("POST", f"{copy.path}/import", stored)
        return copy

    def rolled_back(self, *lines: dict[str, Any]) -> Actor:
        """An actor that version 2 has filled, under version 1."""
        newer = self.actor("customer-v2")
        newer.call("fill", email="ann@example.com", address=ADDRESS, lines=lines)
        newer.call("set-card", card=WIDE)
        return self.under(1, newer)


@each_language
class UnknownMembers(Customers):
    def test_members_of_a_later_version_survive_writes_after_a_rollback(self) -> None:
        older = self.rolled_back(TEA, JAM)
        older.call("deposit", amount=2)
        older.call("relocate", city="Bonn")
        older = self.under(1, older)
        older.call("deposit", amount=3)
        expected = {"balance": 5, "email": "ann@example.com", "card": WIDE, "lines": [TEA, JAM]}
        self.assertEqual(
            older.get()["fields"], {**expected, "address": {**ADDRESS, "city": "Bonn"}}
        )
        self.assertEqual(self.under(2, older).call("get-email"), "ann@example.com")

    def test_items_keep_their_members_when_they_move_and_take_them_when_they_go(self) -> None:
        for lines, expected in [
            ([plain(JAM), plain(TEA)], [JAM, TEA]),
            ([OIL, plain(TEA), plain(JAM)], [OIL, TEA, JAM]),
            ([plain(TEA), plain(JAM, count=9)], [TEA, {**JAM, "count": 9}]),
            ([plain(JAM)], [JAM]),
            ([], []),
        ]:
            with self.subTest(lines):
                older = self.rolled_back(TEA, JAM)
                older.call("set-lines", lines=lines)
                older.call("deposit", amount=1)
                self.assertEqual(older.get()["fields"]["lines"], expected)

    def test_change_that_leaves_their_place_in_doubt_fails_and_names_them(self) -> None:
        black_tea = {**TEA, "note": "black"}
        for stored, lines in [
            ([TEA, JAM], [plain(JAM, count=8), plain(TEA, count=9)]),
            ([TEA, JAM], [plain(JAM), OIL]),
            ([TEA, black_tea], [plain(TEA)]),
        ]:
            with self.subTest(lines):
                older = self.rolled_back(*stored)
                with self.refused("invalid_fields", "`lines.0.note`"):
                    older.call("set-lines", lines=lines)
                self.assertEqual(older.get()["fields"]["lines"], stored)

    def test_renamed_field_is_still_there_after_a_getter_and_a_rollback(self) -> None:
        customer = self.actor("customer-v1")
        customer.call("deposit", amount=5)
        # A shelf has a `count` in place of the `balance`.
        renamed = self.copy("shelf", customer)
        self.assertEqual(renamed.call("get"), 0)
        self.assertEqual(self.under(1, renamed).call("deposit", amount=0), 5)

    def test_value_in_storage_keeps_them_when_it_is_read_and_put_back(self) -> None:
        older = self.rolled_back()
        for afresh, value in [(False, {**ADDRESS, "city": "Bonn"}), (True, {"city": "Bonn"})]:
            older.call("relocate-stored", city="Bonn", afresh=afresh)
            self.assertEqual(older.get("/storage")["items"], [{"key": "address", "value": value}])


@each_language
class Migrations(Customers):
    def test_each_runs_once_and_what_they_leave_alone_stays(self) -> None:
        older = self.rolled_back(TEA)
        older.call("deposit", amount=5)
        migrated = self.under(3, older)
        self.assertEqual(migrated.call("get-cents"), 500)
        self.assertEqual(self.under(3, migrated).call("get-cents"), 500)
        untouched = {"email": "ann@example.com", "card": WIDE, "address": ADDRESS}
        self.assertEqual(migrated.get()["fields"], {"$migrations": 2, "cents": 500, **untouched})

    def test_new_actor_needs_none(self) -> None:
        fresh = self.actor("customer-v3")
        self.assertEqual(fresh.call("get-cents"), 0)
        self.assertEqual(self.under(3, fresh).call("get-cents"), 0)

    def test_version_that_lacks_one_refuses_the_actor_and_changes_nothing(self) -> None:
        migrated = self.under(3, self.rolled_back())
        migrated.call("get-cents")
        older = self.under(1, migrated)
        with self.refused("invalid_fields", "through migration 2, which this version lacks"):
            older.call("deposit", amount=1)
        self.assertEqual(older.get()["fields"], migrated.get()["fields"])

    def test_one_that_fails_changes_nothing(self) -> None:
        older = self.rolled_back()
        older.call("deposit", amount=-1)
        stuck = self.under(3, older)
        for part in ("migration 2 of the fields failed", "it is overdrawn"):
            with self.refused("invalid_fields", part):
                stuck.call("get-cents")
        self.assertEqual(stuck.get()["fields"], older.get()["fields"])


@each_language
class WideIntegers(Customers):
    def test_integer_beyond_a_double_is_exact_in_arguments_fields_and_results(self) -> None:
        customer = self.actor("customer-v2")
        for card in (1234567890123456789, WIDE, 7):
            self.assertEqual(customer.call("set-card", card=card), card)
            self.assertEqual(customer.get()["fields"]["card"], card)

    def test_integer_beyond_a_double_is_exact_where_any_json_is_taken(self) -> None:
        shelf = self.actor("shelf")
        shelf.call("put", entries={"id": [1234567890123456789]})
        self.assertEqual(shelf.call("read", key="id"), [1234567890123456789])
