"""Has Flink read a sink's Debezium output, and checks that it reaches the tables that Freshet has.

    pip install apache-flink confluent-kafka      # and Java 17
    python3 cli/tests/flink.py target/debug/freshet [JAR...]

With the jars of its Kafka connector, Flink reads the topics itself. That needs tansu on the PATH, since Java's
client finds no controller in the mock. Without jars, librdkafka consumes the topics into files for Flink.
"""

import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import islice
from pathlib import Path

from pyflink.common import RowKind
from pyflink.table import EnvironmentSettings, TableEnvironment

sys.path.append(str(Path(__file__).parent / "freshet" / "kafka"))
from broker import Broker

SCHEMA = """
CREATE TABLE orders (id INTEGER PRIMARY KEY, region TEXT, amount DECIMAL(10,2), paid BOOLEAN, at TIMESTAMP);
CREATE MATERIALIZED VIEW sales AS SELECT region, count(*) AS n, sum(amount) AS total FROM orders GROUP BY region;
CREATE MATERIALIZED VIEW unpaid AS SELECT region FROM orders WHERE NOT paid;
"""
# Each relation's columns in Flink, and what gives the same texts in Freshet and in Flink.
RELATIONS = {
    "orders": (
        "id BIGINT, region STRING, amount DECIMAL(10,2), paid BOOLEAN, `at` BIGINT",
        "id, region, amount, paid, (extract(epoch FROM at) * 1000000)::bigint",
    ),
    "sales": ("region STRING, n BIGINT, total DECIMAL(38,2)", "*"),
    "unpaid": ("region STRING", "*"),
}
SENT = "SELECT count(*) FROM information_schema.consumers WHERE lag = 0 AND position IS NOT NULL"


def writes(draw, count):
    for _ in range(count):
        key, region = draw.randrange(200), draw.choice(["'north'", "'süd'", "'a \"b\"'", "NULL"])
        row = f"{key}, {region}, {draw.randrange(99999) / 100}, false, '2024-01-01 00:00:{draw.randrange(60)}'"
        yield draw.choice(
            [f"INSERT OR REPLACE INTO orders VALUES ({row})"] * 4
            + [
                f"UPDATE orders SET paid = NOT paid, amount = amount + 1 WHERE id % 20 = {key % 20}",
                f"UPDATE orders SET id = -id - 1 WHERE id IN ({key}, {-key - 1})",
                f"DELETE FROM orders WHERE id = {key}",
            ]
        )


def fill(freshet, options):
    """Runs the writes under two sinks, bare and with envelopes, and gives each relation's rows."""
    command = [freshet, "sql", "memory://", "--format", "json"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def run(*statements):
            print(*statements, "SELECT 'done' AS done;", sep=";\n", file=process.stdin, flush=True)
            text = "".join(iter(lambda: next(process.stdout), '[{"done":"done"}]\n'))
            return [list(row.values()) for row in json.loads(text or "[]", parse_float=str)]

        def settle():
            while run(SENT) != [[2]]:
                time.sleep(0.05)

        draw = random.Random(1)
        run(SCHEMA, *writes(draw, 200))
        for name, envelope in [("bare", False), ("wrapped", True)]:
            own = f"topic = '{name}.{{table}}', format = 'debezium', envelope = {envelope}"
            run(f"CREATE SINK {name} FROM {', '.join(RELATIONS)} INTO kafka WITH ({options}, {own})")
        settle()
        run(*writes(draw, 300))
        settle()
        return {name: run(f"SELECT {columns} FROM {name}") for name, (_, columns) in RELATIONS.items()}


def read(flink, columns, options, changes):
    """The table that so many changes come to. A topic has no end."""
    flink.execute_sql("DROP TABLE IF EXISTS t")
    flink.execute_sql(f"CREATE TABLE t ({columns}) WITH ({', '.join(f'{k!r} = {v!r}' for k, v in options.items())})")
    rows = Counter()
    with flink.execute_sql("SELECT * FROM t").collect() as changelog:
        for row in islice(changelog, changes):
            texts = tuple(map(str, row))
            rows[texts] += 1 if row.get_row_kind() in (RowKind.INSERT, RowKind.UPDATE_AFTER) else -1
            assert rows[texts] >= 0, f"{row} was taken back before it was given"
    return +rows


def main(broker, folder, freshet, *jars):
    topics = [(form, name) for form in ["bare", "wrapped"] for name in RELATIONS]
    for form, name in topics:
        broker.create(f"{form}.{name}", 3)
    tables = fill(freshet, f"brokers = '{broker.address()}'")
    flink = TableEnvironment.create(EnvironmentSettings.in_streaming_mode())
    flink.get_config().set("parallelism.default", "1")
    for listener in ["rest.bind-address", "jobmanager.bind-host", "taskmanager.bind-host", "taskmanager.host"]:
        flink.get_config().set(listener, "127.0.0.1")
    if jars:
        flink.get_config().set("pipeline.jars", ";".join(Path(jar).resolve().as_uri() for jar in jars))
    for form, name in topics:
        topic, path = f"{form}.{name}", Path(folder, form + name)
        values = [value for _, _, value in broker.consume(topic) if value]
        # An update is two changes in Flink.
        changes = len(values) + sum('"op":"u"' in value for value in values)
        options = {"format": "debezium-json", "debezium-json.schema-include": str(form == "wrapped")}
        if jars:
            options |= {"connector": "kafka", "topic": topic, "properties.bootstrap.servers": broker.address()}
            options |= {"scan.startup.mode": "earliest-offset", "properties.isolation.level": "read_committed"}
        else:
            path.write_text("".join(f"{value}\n" for value in values))
            options |= {"connector": "filesystem", "path": path.as_uri()}
        rows = read(flink, RELATIONS[name][0], options, changes)
        assert rows and rows == Counter(tuple(map(str, row)) for row in tables[name]), topic
        print(f"{topic}: {changes} changes come to the same {rows.total()} rows", flush=True)


if __name__ == "__main__":
    cluster = Broker(is_mock=False)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            main(cluster, scratch, *sys.argv[1:])
    finally:
        cluster.cluster.close()
