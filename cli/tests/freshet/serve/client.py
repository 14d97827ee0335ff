"""psycopg 3 against the server that the PG variables name."""

import datetime as dt
import uuid
from decimal import Decimal

import psycopg
from psycopg import errors
from psycopg.types.json import Json, Jsonb

EAST = dt.timezone(dt.timedelta(hours=2))
VALUES = {
    "INTEGER": [0, -70_000, 2**63 - 1],
    "FLOAT": [1.5e20, float("-inf")],
    "DECIMAL(12,3)": [Decimal("-12345.678")],
    "DECIMAL": [Decimal("0.00005"), Decimal("9" * 38), Decimal(0)],
    "BOOLEAN": [True, False],
    "TEXT": ["", "it's\n\t\\ \u00e9 \U0001f41f", "NULL"],
    "BYTES": [b"\x00\xff\\"],
    "UUID": [uuid.UUID(int=0x1234 << 100)],
    "DATE": [dt.date(1, 1, 1), dt.date(2024, 2, 29)],
    "TIME": [dt.time(13, 45, 0, 500)],
    "TIMESTAMP": [dt.datetime(1969, 12, 31, 23, 59, 59, 999999, EAST).replace(tzinfo=None)],
    "TIMESTAMPTZ": [dt.datetime(2024, 1, 31, 13, 45, tzinfo=EAST)],
    "INTERVAL": [dt.timedelta(days=3, seconds=5, microseconds=7)],
    "GEOMETRY": ["POINT(1 2)"],
}
CASES = [(name, value) for name, values in VALUES.items() for value in [*values, None]]
CASES += [(name + "[]", [*values, None]) for name, values in VALUES.items()]
CASES += [("INTEGER[]", []), ("VECTOR(3)", "[1,2.5,3]")]


def fails(kind, work):
    try:
        work()
    except kind:
        return
    raise AssertionError(f"there was no {kind.__name__}")


with psycopg.connect(autocommit=True) as db:
    for name, value in CASES:
        db.execute(f"DROP TABLE IF EXISTS t; CREATE TABLE t (v {name})")
        for mark, binary in [("%t", True), ("%b", False)]:
            cursor = db.cursor(binary=binary)
            (stored,) = cursor.execute(f"INSERT INTO t VALUES ({mark}) RETURNING v", [value]).fetchone()
            assert stored == value, (name, mark, stored, value)
        found = db.execute("SELECT count(*) FROM t WHERE v = %s", [value])
        assert found.fetchone() == (0 if value is None else 2,), (name, value)

    document = {"a": [1, None, "\u00e9"]}
    for wrap, mark in [(Json, "%t"), (Json, "%b"), (Jsonb, "%t"), (Jsonb, "%b")]:
        cursor = db.cursor(binary=mark == "%b")
        assert cursor.execute(f"SELECT {mark}", [wrap(document)]).fetchone() == (document,)

with psycopg.connect() as db:
    db.execute("CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT)")
    # Past five runs psycopg prepares the statement, and executemany is a pipeline.
    db.cursor().executemany("INSERT INTO item VALUES (%s, %s)", [(n, f"item {n}") for n in range(8)])
    fails(errors.UniqueViolation, lambda: db.execute("INSERT INTO item VALUES (1, 'again')"))
    assert db.info.transaction_status.name == "INERROR"
    db.rollback()
    fails(errors.UndefinedTable, lambda: db.execute("SELECT * FROM item"))
    db.rollback()

    with db.transaction():
        db.execute("CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT)")
        with db.cursor().copy("COPY item FROM STDIN") as copy:
            copy.write_row((1, "a\tb"))
            copy.write_row((2, None))
        with db.transaction():
            assert db.execute("DELETE FROM item WHERE id = ANY(%s)", [[1, 2, 3]]).rowcount == 2
            raise psycopg.Rollback
    with db.cursor().copy("COPY (SELECT * FROM item ORDER BY id) TO STDOUT (FORMAT binary)") as copy:
        copy.set_types(["int8", "text"])
        assert list(copy.rows()) == [(1, "a\tb"), (2, None)]

print("done")
