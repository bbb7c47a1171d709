"""Popular packages at work, for the SDK's comparison with CPython."""

from typing import Any

import databases
from cases import CASES
from torpor import Actor, dbapi


def create_engine():
    from torpor import sqlalchemy

    return sqlalchemy.create_engine()


class Workshop(Actor):
    def work(self, case: str) -> Any:
        return CASES[case]()

    def query(self, case: str) -> Any:
        return databases.CASES[case](dbapi, dbapi.connect, create_engine)

    def insert(self, commit: bool) -> int:
        connection = dbapi.connect()
        connection.execute("CREATE TABLE IF NOT EXISTS marks (id INTEGER PRIMARY KEY)")
        cursor = connection.execute("WITH t AS (SELECT NULL) INSERT INTO marks SELECT * FROM t")
        if commit:
            connection.commit()
        return cursor.lastrowid
