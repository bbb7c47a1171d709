"""Replays turns on native SQLite, and reads an exported database with it.

Usage: native_sqlite.py TURNS.json EXPORTED.db
"""

import json
import sqlite3
import sys
from pathlib import Path


def attempt(database, query):
    try:
        return database.execute(query).fetchall()
    except sqlite3.IntegrityError:
        return "sql_constraint"
    except sqlite3.OperationalError:
        return "sql_error"


def tables(database):
    # The inner tables of FTS5 depend on SQLite's version.
    listed = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'search_*'"
    names = [name for (name,) in database.execute(listed).fetchall()]
    select = "SELECT * FROM {} ORDER BY rowid"
    return {name: repr(database.execute(select.format(name)).fetchall()) for name in names}


native = sqlite3.connect(":memory:", isolation_level=None)
native.execute("PRAGMA foreign_keys = ON")
results = []
for turn in json.loads(Path(sys.argv[1]).read_text()):
    native.execute("BEGIN")
    results.append([attempt(native, query) for query in turn])
    native.execute("COMMIT")

exported = sqlite3.connect(sys.argv[2])
answer = {
    "results": results,
    "native": tables(native),
    "exported": tables(exported),
    "integrity": exported.execute("PRAGMA integrity_check").fetchall(),
}
print(json.dumps(answer))
