"""Reading what the journal and the sinks hold, as a user's own programs would."""

import csv
import io
import json
import sqlite3
from contextlib import closing
from datetime import datetime

from tests.promise.ledger import Row

_SQL_COLUMNS = {
    "sixnet_1": "long0, long1",
    "ldep_t": "serial, mark",
    "net0_0": "serial, mark",
    "log4_samples": "current, voltage, power",
}


def _row(id, source, station, number, time, received, values):
    times = (
        datetime.fromisoformat(each) if isinstance(each, str) else each
        for each in (time, received)
    )
    number = None if number in (None, "") else int(number)
    return Row(id, source, station, number, *times, tuple(map(float, values)))


def _whole_lines(text, ending):
    if not text.endswith(ending) and text:
        raise AssertionError(f"the last line is torn: {text[-200:]!r}")
    return text


def json_rows(text):
    rows = []
    for line in _whole_lines(text, "\n").splitlines():
        record = json.loads(line)
        own = (record[name] for name in Row._fields[:-1])
        rows.append(_row(*own, record["values"].values()))
    return rows


def jsonl_rows(directory):
    paths = directory.rglob("*.jsonl")
    return [row for path in paths for row in json_rows(path.read_text("utf-8"))]


def csv_rows(directory):
    rows = []
    for path in directory.rglob("*.csv"):
        text = _whole_lines(path.read_bytes().decode(), "\r\n")
        header, *lines = csv.reader(io.StringIO(text, newline=""), strict=True)
        for line in lines:
            cells = dict(zip(header, line, strict=True))
            rows.append(_row(*(cells[name] for name in Row._fields[:-1]), line[7:]))
    return rows


def sql_rows(query, sources):
    rows = []
    for table, columns in _SQL_COLUMNS.items():
        if (source := table.partition("_")[0]) in sources:
            found = query(
                f"SELECT id, '{source}', station, number, time, received, {columns} "
                f"FROM {table}"
            )
            rows += [_row(*each[:6], each[6:]) for each in found]
    return rows


def sqlite_rows(path, sources):
    with closing(sqlite3.connect(path)) as db:
        if (verdict := db.execute("PRAGMA integrity_check").fetchall()) != [("ok",)]:
            raise AssertionError(f"{path} is damaged: {verdict}")
        return sql_rows(db.execute, sources)
