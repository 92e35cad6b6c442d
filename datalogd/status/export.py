"""Writing stored records as a file, for ``datalogd export`` and the page's download."""

from collections.abc import Callable
from typing import TextIO

from datalogd.formats.csv import CsvTable
from datalogd.formats.jsonl import JsonLines
from datalogd.formats.toa5 import Toa5Table
from datalogd.journal import JournalReader, Selection
from datalogd.journal.decoding import to_batches
from datalogd.journal.reader import select_times
from datalogd.records import Stream


class SeveralStreams(Exception):
    """The format holds one stream. The arguments are the selected streams' keys."""


def export(
    reader: JournalReader,
    selection: Selection,
    format: str,
    output: TextIO,
    on_progress: Callable[[float, int], None] = lambda fraction, records: None,
) -> int:
    """Write the selected records in the order stored, and return how many there were.

    `on_progress` is called with the fraction of the journal that has been read,
    and the number of records written so far.
    """
    # The end is fixed first, so that no later record brings a field the header lacks.
    positions = reader.positions()
    table: CsvTable | Toa5Table | JsonLines = JsonLines("\n")
    if format == "csv":
        table = CsvTable(reader.field_names(selection))
        output.write(table.header())
    elif format == "toa5" and (versions := _one_stream(reader, selection, positions)):
        table = Toa5Table(versions)
        output.write(table.header())
    records, total = 0, max(len(positions), 1)
    for page in reader.pages(selection, positions.stop):
        for batch in select_times(to_batches(page.chunks), selection):
            records += len(batch.records)
            output.write("".join(table.lines(batch)))
        on_progress((page.next_position - positions.start) / total, records)
    return records


def _one_stream(
    reader: JournalReader, selection: Selection, positions: range
) -> list[Stream]:
    """The selected stream, once for each list of fields that its records have."""
    versions: dict[Stream, None] = {}
    for page in reader.pages(selection, positions.stop):
        for stored in page.chunks:
            if stored.shape.stream not in versions and any(
                selection.earliest <= time <= selection.latest
                for time in stored.chunk.times()
            ):
                versions[stored.shape.stream] = None
        if len(keys := sorted({stream.key for stream in versions})) > 1:
            raise SeveralStreams(*keys)
    return list(versions)
