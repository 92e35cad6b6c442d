"""Power cuts, which discard all that is not synced, with the ledger kept elsewhere.

``DATALOGD_CUTS`` sets the number of cuts in each test, and has the totals printed.
``DATALOGD_SEED`` chooses other moments.
"""

import contextlib  # Trial gives a meaning to the name `suppress` in a test module.
import csv
import json
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from datetime import timedelta

from twisted.trial.unittest import SynchronousTestCase

from tests.journal.formats.labelled import FIRST_RUN, SECOND_RUN, Site, weather
from tests.promise.devices import START
from tests.promise.ledger import Reading, differences
from tests.promise.power import LoopDisk, SyncWatch
from tests.promise.powered_plant import PoweredPlant, printed_by
from tests.promise.test_sync import NO_SYNC_OF_DATA
from tests.support.processes import DATALOGD, scratch, spawn

CUTS = int(os.environ.get("DATALOGD_CUTS", "1"))
SEED = int(os.environ.get("DATALOGD_SEED", "1"))

JOURNAL = "journal.sqlite3"
IMPORTED = 10_100
"""Records in the imported file, which take more than one step to store."""


def write_toa5(path, station, fields, rows):
    """Write table T of a station. Each row is a time, a number and the values."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["TOA5", station, "CR1000", "1", "Std.32", "CPU:a", "1", "T"])
        writer.writerow(["TIMESTAMP", "RECORD", *fields])
        writer.writerow(["TS", "RN"] + [""] * len(fields))
        writer.writerow(["", ""] + ["Smp"] * len(fields))
        writer.writerows([f"{taken:%Y-%m-%d %H:%M:%S}", *rest] for taken, *rest in rows)
    return path


def long_ago(seconds):
    """A time before any that a station sends."""
    return START - timedelta(days=10) + timedelta(seconds=seconds)


def query(path, sql):
    """The rows of a query, which leaves the database and its log as they are."""
    with contextlib.closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        return db.execute(sql).fetchall()


def records(text):
    return [json.loads(line) for line in text.splitlines()]


class Case(SynchronousTestCase):
    timeout = 600 + 120 * CUTS

    def setUp(self):
        self.disk = LoopDisk(self)
        self.random = random.Random(f"{SEED} {self.id()}")

    def new_plant(self):
        self.plant = PoweredPlant(self, self.disk, self.random.random())
        return self.plant

    def cut(self, *processes):
        time.sleep(self.random.uniform(0, 2 * SyncWatch.DELAY))
        self.disk.cut(*processes)


class CutTests(Case):
    """Each trial makes one cut on an empty disk, and says what the cut left."""

    def test_intake(self):
        self.repeat(self.intake)

    def test_upgrade(self):
        self.repeat(self.upgrade)

    def test_correct(self):
        self.repeat(self.correct)

    def test_sinks_taking_a_correction(self):
        self.repeat(self.sinks_taking_a_correction)

    def test_delete(self):
        self.repeat(self.delete)

    def test_import(self):
        self.repeat(self.import_file)

    def test_retention(self):
        self.repeat(self.retention)

    def repeat(self, trial):
        began, outcomes, self.acknowledged = time.monotonic(), Counter(), 0
        for _ in range(CUTS):
            outcomes[trial()] += 1
            self.disk.erase()
        if "DATALOGD_CUTS" in os.environ:
            print(
                f"\n{CUTS} cuts {dict(outcomes)}, seed {SEED}: {self.acknowledged} "
                f"records in the ledger, {time.monotonic() - began:.0f} s",
                file=sys.__stderr__,
                flush=True,
            )

    def start_watched(self):
        """Start a new plant, and return the watch on its daemon."""
        plant, watch = self.new_plant(), SyncWatch(self)
        plant.new_daemon(*watch.prefix)
        plant.start().wait_for_fresh_records(20)
        return watch

    def cut_daemon(self):
        process = self.plant.daemon.process
        self.assertIsNone(process.poll(), self.plant.daemon.log)
        self.cut(process)

    def cut_command(self, most_syncs, *arguments):
        """Cut at one of a command's first syncs, or at its end if it has fewer.

        Returns whether it had ended.
        """
        daemon, watch = self.plant.daemon, SyncWatch(self)
        command = [*self.disk.prefix, *watch.prefix, *DATALOGD, *arguments]
        process = spawn(
            self,
            [*command, "--config", daemon.config],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        watch.wait(process, self.random.randint(1, most_syncs))
        self.assertIsNone(daemon.process.poll(), daemon.log)
        self.cut(daemon.process, process)
        self.assertIn(process.returncode, (0, -signal.SIGKILL), process.stderr.read())
        return process.returncode == 0

    def run_command(self, *arguments):
        done = self.plant.command(*arguments, "--config", self.plant.daemon.config)
        self.assertEqual(done.returncode, 0, done.stderr)

    def recover(self, left):
        """Start again, and audit everything. `left` are the rows that the cut left."""
        plant = self.plant
        self.assertNotIn("Traceback", plant.daemon.log)
        plant.new_daemon().start()
        plant.wait_for_fresh_records()
        plant.finish()
        plant.switch_off()
        self.assertEqual(differences(left, plant.audit()[: len(left)])[:3], [])
        self.acknowledged += len(plant.ledger.acknowledged)

    def intake(self):
        watch, plant = self.start_watched(), self.plant
        watch.skip()
        watch.wait(plant.daemon.process, self.random.randint(1, 200))
        self.cut_daemon()
        left = plant.audit_journal()
        plant.edit_labels()
        self.recover(left)
        return "collecting"

    def correct(self):
        plant = self.new_plant().start()
        plant.wait_for_fresh_records(20)
        plant.edit_labels()
        stored = len(plant.ledger.acknowledged)
        has_ended = self.cut_command(5, "correct", "--yes")
        left = plant.audit_journal()
        corrected = {row.station.endswith("-times-3") for row in left[:stored]}
        self.assertIn(corrected, [{True}] if has_ended else [{True}, {False}])
        self.recover(left)
        return "all corrected" if True in corrected else "none corrected"

    def sinks_taking_a_correction(self):
        watch, plant = self.start_watched(), self.plant
        plant.edit_labels()
        stored = len(plant.ledger.acknowledged)
        self.run_command("correct", "--yes")
        watch.wait(plant.daemon.process, 1, ".datalogd-corrections")
        watch.wait(plant.daemon.process, self.random.randint(1, 400), str(plant.out))
        self.cut_daemon()
        left = plant.audit_journal()
        self.assertTrue(all(row.station.endswith("-times-3") for row in left[:stored]))
        set_aside = any(self.disk.inside.rglob("*.replaced-*"))
        self.recover(left)
        return "some files replaced" if set_aside else "no file replaced"

    def delete(self):
        plant = self.new_plant().start()
        plant.wait_for_fresh_records(20)
        # A record that is sent again after its deletion would be stored again.
        station = plant.devices.pop(0)
        station.end()
        plant.run_out()
        plant.wait_for_sinks()
        doomed = [each["id"] for each in plant.remember() if each["station"] == "1"]
        for each in plant.devices:
            each.limit = float("inf")
        has_ended = self.cut_command(
            4, "delete", "--source=sixnet", "--station=1", "--yes"
        )
        left = plant.audit_journal()
        removed = plant.removed
        self.assertIn(removed, [doomed] if has_ended else [doomed, []])
        self.recover(left)
        self.assertEqual(plant.removed, removed)
        return "all deleted" if removed else "none deleted"

    def import_file(self):
        plant = self.new_plant().start()
        readings = [
            Reading("ldep", "ridge", 1000 + index, long_ago(index), (index, 7 * index))
            for index in range(IMPORTED)
        ]
        rows = [(each.time, each.number, *each.values) for each in readings]
        file = write_toa5(scratch(self) / "a.dat", "ridge", ["Serial", "Mark"], rows)
        plant.ledger.note_sent(readings)
        if self.cut_command(4, "import", "--source=ldep", file):
            plant.ledger.note_acknowledged(readings)
        left = plant.audit_journal()
        self.run_command("import", "--source=ldep", file)
        plant.ledger.note_acknowledged(readings)
        self.recover(left)
        count = sum(row.time < START - timedelta(days=1) for row in left)
        return {0: "none stored", IMPORTED: "all stored"}.get(count, "some stored")

    def retention(self):
        watch, plant = self.start_watched(), self.plant
        rows = [
            (long_ago(index), index, "x" + self.random.randbytes(1000).hex())
            for index in range(2000)
        ]
        file = write_toa5(scratch(self) / "a.dat", "heap", ["Text"], rows)
        self.run_command("import", "--source=ballast", file)
        # The newest megabyte stays, and must hold all that may be sent again.
        plant.wait_for_fresh_records(10)
        ids = [each["id"] for each in plant.remember()]
        plant.retention = '[retention]\nmax_size = "1MB"'
        plant.daemon.configure(plant.config())
        plant.daemon.process.send_signal(signal.SIGHUP)
        plant.wait(lambda: "reloaded;" in plant.daemon.log, "the reload")
        watch.skip()
        watch.wait(plant.daemon.process, self.random.randint(1, 20), JOURNAL)
        self.cut_daemon()
        left = plant.audit_journal()
        removed = plant.removed
        self.assertEqual(removed, ids[: len(removed)])
        ballast = plant.read("export", "--source=ballast").count("\n")
        self.recover(left)
        self.assertIn(len(plant.removed), range(1, len(ids)))
        self.assertEqual(plant.removed, ids[: len(plant.removed)])
        if not removed:
            return "none removed"
        return "some removed" if ballast > 500 else "all removed"

    def upgrade(self):
        directory, watch = self.disk.path, SyncWatch(self)
        self.disk.copy_out()
        prefix = [*self.disk.prefix, *watch.prefix]
        daemon = Site(self, directory=directory, prefix=prefix).unpack().daemon
        self.disk.copy_in()
        daemon.launch()
        watch.wait(daemon.process, self.random.randint(1, 4), JOURNAL)
        self.assertIsNone(daemon.process.poll(), daemon.log)
        self.cut(daemon.process)

        # A `Site` reads the journal in this process, so it goes on with a copy.
        self.disk.copy_out()
        site = Site(self, directory=directory)
        daemon = site.daemon
        then = records((directory / "export.jsonl").read_text("utf-8"))
        export = ("export", "--data", daemon.data)
        self.assertEqual(records(printed_by(*export)), then)
        [(version,)] = query(daemon.data / JOURNAL, "PRAGMA user_version")
        daemon.start()
        site.send(*FIRST_RUN, *SECOND_RUN, weather(3))
        daemon.stop()
        now = records(printed_by(*export))
        self.assertEqual(now[:-1], then)
        printed_by("verify", "--data", daemon.data)
        self.assert_in_the_sites_sinks(directory, sorted(each["id"] for each in now))
        self.acknowledged += len(now)
        return f"format {version}"

    def assert_in_the_sites_sinks(self, directory, ids):
        def files(pattern):
            paths = directory.glob(pattern)
            return [path.read_text("utf-8").splitlines() for path in paths]

        tables = ("field_hourly", "field_1", "met_t", "plc_0")
        sql = " UNION ALL ".join(f"SELECT id FROM {table}" for table in tables)
        held = {
            "csv": [
                row["id"]
                for lines in files("csv/**/*.csv")
                for row in csv.DictReader(lines)
            ],
            "jsonl": [
                json.loads(line)["id"]
                for lines in files("jsonl/**/*.jsonl")
                for line in lines
            ],
            "sqlite": [id for (id,) in query(directory / "records.db", sql)],
        }
        for name, found in held.items():
            self.assertEqual(sorted(found), ids, name)
        # TOA5 has no ids, and four lines of header.
        self.assertEqual(
            sum(len(lines) - 4 for lines in files("toa5/**/*.dat")), len(ids)
        )


class ControlTests(Case):
    """The checks above can fail."""

    def test_without_syncs_a_cut_loses_acknowledged_records(self):
        plant = self.new_plant()
        plant.daemon.start().stop()
        patch = scratch(self)
        (patch / "sitecustomize.py").write_text(NO_SYNC_OF_DATA)
        plant.new_daemon(environment={"PYTHONPATH": str(patch)})
        plant.start().wait_for_fresh_records(10)
        self.cut(plant.daemon.process)
        with self.assertRaises(AssertionError) as raised:
            plant.audit_journal()
        self.assertIn("('lost', Reading(", str(raised.exception))

    def test_no_other_file_system_is_taken_for_the_image(self):
        other = LoopDisk(self)
        self.assertTrue(self.disk.is_image(self.disk.inside.stat().st_dev))
        self.assertFalse(self.disk.is_image(other.inside.stat().st_dev))
        self.assertFalse(self.disk.is_image(self.disk.image.stat().st_dev))
