"""Write the journal of the present format."""

import gzip
from pathlib import Path

from datalogd.journal.cursors import add_cursor
from datalogd.journal.database import FILE_NAME, FORMAT
from datalogd.records import Batch, Reject
from tests.journal.formats import VERBS, numbered_batches
from tests.support.journals import JournalCase, record, stream
from tests.support.processes import datalogd

folder = Path(__file__).with_name(str(FORMAT))
folder.mkdir()
case = JournalCase()
case.setUp()
case.write(*numbered_batches())
case.clock.wait(case.journal.transact(add_cursor, "archive", True))
for number, sink in enumerate([None, "archive"]):
    reject = Reject(source="field", sink=sink, reason="why", data=b"\xff\0%d" % number)
    case.clock.wait(case.journal.reject(reject))
case.reopen()  # What follows stays in the unsettled tail.
for second in (0, 700):
    clockless = record(1, second, utc_offset=None)
    case.write(Batch(stream("clockless"), [clockless]))
case.write(Batch(stream("unnumbered"), [record(None, 0)] * 2))
case.close()
for verb in VERBS:
    printed = datalogd(verb, "--data", case.directory, "--format", "jsonl").stdout
    (folder / f"{verb}.jsonl").write_text(printed, "utf-8")
packed = gzip.compress((case.directory / FILE_NAME).read_bytes(), mtime=0)
(folder / f"{FILE_NAME}.gz").write_bytes(packed)
