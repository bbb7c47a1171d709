"""Each case gives the same on `torpor.dbapi` as on `sqlite3`, where this file prints them all."""

import json
from datetime import datetime

CASES = {}
TEAS = "CREATE TABLE teas (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, leaf BLOB)"
INSERT = "INSERT INTO teas (name) VALUES (?)"


def case(function):
    CASES[function.__name__] = function
    return function


def names(connection):
    return [name for (name,) in connection.execute("SELECT name FROM teas ORDER BY id")]


def error_of(work):
    try:
        work()
    except Exception as error:
        return type(error).__name__
    return None


@case
def cursors(module, connect, _engine):
    connection = connect()
    cursor = connection.cursor()
    seen = [module.apilevel, module.paramstyle]

    def note():
        seen.append([cursor.rowcount, cursor.description, connection.in_transaction])

    cursor.execute(TEAS)
    note()
    cursor.executemany(INSERT, [("sencha",), ("assam",), ("oolong",)])
    note()
    named = {"name": "matcha", "leaf": module.Binary(b"\0\xff"), "unused": 1}
    cursor.execute("/* one */ insert into teas (name, leaf) values (:name, :leaf)", named)
    seen.append(cursor.lastrowid)
    connection.commit()
    cursor.execute("WITH t AS (SELECT id, name AS 'update' FROM teas) SELECT * FROM t")
    note()
    seen += [cursor.fetchone(), cursor.fetchmany(2), cursor.fetchall(), cursor.fetchone()]
    connection.row_factory = module.Row
    row = connection.execute("SELECT name, leaf FROM teas WHERE id = ?", [4]).fetchone()
    return [*seen, row["NAME"], row[1].hex(), len(row), row.keys(), dict(row)["name"]]


@case
def transactions(_module, connect, _engine):
    connection = connect()
    connection.executescript(f"{TEAS}; INSERT INTO teas (name) VALUES ('scripted');")
    connection.execute(INSERT, ["kept"])
    connection.commit()
    connection.execute(INSERT, ["undone"])
    connection.rollback()

    def add_twice():
        with connection:
            connection.execute(INSERT, ["twice"])
            connection.execute(INSERT, ["twice"])

    seen = [error_of(add_twice)]
    for name, end in [("committed", "COMMIT;"), ("rolled back", "rollback transaction")]:
        connection.execute("BEGIN IMMEDIATE")
        connection.execute(INSERT, [name])
        connection.execute(end)
    connection.execute(INSERT, ["never committed"])
    other = connect()
    seen.append(error_of(lambda: other.execute(INSERT, ["locked out"])))
    connection.close()
    other.isolation_level = None
    other.rollback()
    other.execute(INSERT, ["at once"])
    other.rollback()
    return [*seen, names(other)]


@case
def errors(_module, connect, _engine):
    connection = connect()
    cursor = connection.execute(TEAS)
    cursor.close()
    return [
        error_of(lambda: connection.execute("SELEC 1")),
        error_of(lambda: connection.execute("SELECT ?", [object()])),
        error_of(lambda: connection.execute("SELECT ?", [2**63])),
        error_of(lambda: connection.execute("SELECT ?", ["\ud800"])),
        error_of(lambda: connection.executemany("SELECT ?", [[1]])),
        error_of(cursor.fetchall),
        error_of(connection.close),
        error_of(connection.cursor),
    ]


@case
def sqlalchemy_orm(_module, _connect, create_engine):
    from sqlalchemy import JSON, ForeignKey, inspect, select
    from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

    class Base(DeclarativeBase):
        pass

    class Cup(Base):
        __tablename__ = "cups"
        id: Mapped[int] = mapped_column(primary_key=True)
        pot_id: Mapped[int] = mapped_column(ForeignKey("pots.id"))
        poured: Mapped[datetime]
        extras: Mapped[dict] = mapped_column(JSON)

    class Pot(Base):
        __tablename__ = "pots"
        id: Mapped[int] = mapped_column(primary_key=True)
        name: Mapped[str] = mapped_column(unique=True)
        cups: Mapped[list[Cup]] = relationship()

    engine = create_engine()
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        cups = [Cup(poured=datetime(2030, 1, day), extras={"milk": day}) for day in (1, 2)]
        session.add(Pot(name="brown", cups=cups))
        session.commit()
        session.add(Pot(name="blue"))

        def add_again():
            with session.begin_nested():
                session.add(Pot(name="brown"))

        seen = [error_of(add_again)]
        session.commit()
        session.add(Pot(name="never committed"))
        session.flush()
    with Session(engine) as session:
        for pot in session.scalars(select(Pot).order_by(Pot.id)):
            seen.append([pot.name, [[str(cup.poured), cup.extras] for cup in pot.cups]])
        seen.append(session.scalar(select(Cup.id).where(Cup.extras["milk"].as_integer() == 2)))
    return [*seen, [column["name"] for column in inspect(engine).get_columns("cups")]]


def on_sqlite3(work):
    import sqlite3
    import tempfile

    import sqlalchemy

    with tempfile.NamedTemporaryFile() as file:
        return work(
            sqlite3,
            lambda: sqlite3.connect(file.name, timeout=0),
            lambda: sqlalchemy.create_engine(f"sqlite:///{file.name}"),
        )


if __name__ == "__main__":
    print(json.dumps({name: on_sqlite3(work) for name, work in CASES.items()}))
