"""Popular packages give in a guest what they give under CPython."""

import json
import runpy
import subprocess
from pathlib import Path

import pytest
from torpor.testing import ServerError, serve

ROOT = Path(__file__).resolve().parents[4]
GUEST = ROOT / "tests/guests/packages-python"
CPYTHON = ROOT / "target/packages-venv/bin/python"
"""`check` makes it, with the guest's requirements."""


@pytest.fixture(scope="module")
def expected():
    return json.loads(subprocess.check_output([CPYTHON, GUEST / "cases.py"]))


@pytest.fixture(scope="module")
def workshop():
    with serve(app=GUEST) as server:
        yield server


@pytest.mark.parametrize("case", runpy.run_path(str(GUEST / "cases.py"))["CASES"])
def test_package_gives_what_it_gives_under_cpython(workshop, expected, case):
    assert workshop.call(f"workshop/{case}", "work", {"case": case}) == expected[case]


def test_dbapi_and_sqlalchemy_give_what_they_give_on_sqlite3(workshop):
    on_sqlite3 = json.loads(subprocess.check_output([CPYTHON, GUEST / "databases.py"]))
    assert len(on_sqlite3) == 4
    for case, result in on_sqlite3.items():
        assert workshop.call(f"workshop/{case}", "query", {"case": case}) == result, case


def test_turn_that_leaves_a_transaction_open_fails(workshop):
    assert workshop.call("workshop/marks", "insert", {"commit": True}) == 1
    with pytest.raises(ServerError, match=r"sql_error.*`commit\(\)`"):
        workshop.call("workshop/marks", "insert", {"commit": False})
    assert workshop.call("workshop/marks", "insert", {"commit": True}) == 2
