"""Plain scripts, which write rows that they already have in memory.

Each row is: time, source, station, table, number, received, id, and the values.
Each makes its work durable once, at the end.
"""

import csv
import json
import os
import sqlite3
from contextlib import ExitStack, closing

COLUMNS = ["time", "source", "station", "table", "number", "received", "id"]


def _cells(row):
    return row[0].isoformat(), *row[1:5], row[5].isoformat(), *row[6:]


def _table(names, stamp):
    kinds = {"f": "double precision", "a": "bigint", "d": "boolean"}
    fields = ", ".join(f"{name} {kinds[name[0]]}" for name in names)
    return (
        f"CREATE TABLE plain (id text PRIMARY KEY, time {stamp}, station text, "
        f"number bigint, received {stamp}, {fields}); "
        "CREATE INDEX by_time ON plain (time); "
        "CREATE INDEX by_station ON plain (station, time)"
    )


def csv_files(directory, names, rows):
    with ExitStack() as stack:
        files, writers = {}, {}
        for row in rows:
            if row[2] not in writers:
                path = directory / f"{row[2]}.csv"
                files[row[2]] = stack.enter_context(path.open("w", newline=""))
                writers[row[2]] = csv.writer(files[row[2]])
                writers[row[2]].writerow(COLUMNS + names)
            writers[row[2]].writerow(_cells(row))
        for file in files.values():
            file.flush()
            os.fsync(file.fileno())


def sqlite_table(path, names, rows):
    with closing(sqlite3.connect(path)) as db:
        db.executescript("PRAGMA journal_mode = WAL; " + _table(names, "text"))
        db.executemany(
            f"INSERT INTO plain VALUES ({','.join('?' * (5 + len(names)))})",
            (
                (
                    row[6],
                    row[0].isoformat(),
                    row[2],
                    row[4],
                    row[5].isoformat(),
                    *row[7:],
                )
                for row in rows
            ),
        )
        db.commit()


def postgres_table(db, names, rows):
    db.execute(_table(names, "timestamptz"))
    with db.cursor().copy("COPY plain FROM STDIN") as copy:
        for row in rows:
            copy.write_row((row[6], row[0], row[2], row[4], row[5], *row[7:]))


def one_csv(path, names, rows):
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS + names)
        writer.writerows(map(_cells, rows))


def one_jsonl(path, names, rows):
    with path.open("w") as file:
        for row in rows:
            item = dict(zip(COLUMNS, _cells(row), strict=False), protocol="sixnet")
            item["values"] = dict(zip(names, row[7:], strict=True))
            file.write(json.dumps(item) + "\n")
