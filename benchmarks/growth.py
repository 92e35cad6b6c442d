"""Whether a large journal is as quick as a small one."""

import os
import shutil
import time
from datetime import UTC, datetime, timedelta

from benchmarks import load
from benchmarks.harness import Figures, Scope, collector, megabytes, start_timed
from benchmarks.intake import drive, sixnet_messages
from benchmarks.journals import fill
from datalogd.journal import JournalReader, Selection
from tests.support.processes import scratch

MEASURES = ("start-up, s", "memory, MB", "one hour's query, ms", "messages/s")


def run(plan):
    """a journal of 10 million records against one of 1 million"""
    sizes = {"1M": plan.size(10**6, 4000), "10M": plan.size(10**7, 40_000)}
    figures = Figures()
    with Scope() as outer:
        originals = scratch(outer)
        sent = {name: fill(originals / name, size) for name, size in sizes.items()}
        messages = {
            name: sixnet_messages(plan.size(2000, 10), sent[name]) for name in sizes
        }
        for _ in range(plan.rounds):
            for name in sizes:
                with Scope() as scope:
                    daemon, port = collector(scope)
                    shutil.copytree(originals / name, daemon.data)
                    os.sync()
                    started = start_timed(daemon)
                    query = min(_query(daemon.data, sent[name]) for _ in range(3))
                    _, rate = drive(scope, port, messages[name], plan.size(4, 0.2))
                    values = (started, megabytes(daemon.process), 1000 * query, rate)
                for measure, value in zip(MEASURES, values, strict=True):
                    figures.add(f"{name}: {measure}", value)
    for measure in MEASURES:
        figures.ratio(f"10M / 1M: {measure}", f"10M: {measure}", f"1M: {measure}")
    figures.print()


def _query(directory, messages):
    """One station's records for an hour, from the middle of the journal."""
    since = datetime.fromtimestamp(load.START + messages * load.RECORDS // 2, UTC)
    hour = Selection(stations=["42"], since=since, until=since + timedelta(hours=1))
    began = time.perf_counter()
    with JournalReader(directory) as reader:
        count = sum(len(batch.records) for batch in reader.batches(hour))
    if count != min(3600, messages * load.RECORDS // 2):
        raise RuntimeError(f"the hour has {count} records")
    return time.perf_counter() - began
