"""Writing stored records as a file, for ``datalogd export`` and the page's download."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TextIO

from datalogd.formats.csv import CsvTable
from datalogd.formats.jsonl import JsonLines
from datalogd.formats.toa5 import Toa5Table
from datalogd.journal import JournalReader, Selection
from datalogd.journal.decoding import to_batches
from datalogd.journal.names import field_names
from datalogd.journal.reader import within_times
from datalogd.records import Stream


class SeveralStreams(Exception):
    """The format holds one stream. The arguments are the selected streams' keys."""


@dataclass
class Exported:
    """What an export wrote."""

    records: int = 0

    from_format_1: int = 0
    """How many of the records release 1.0.0 stored, with their labels applied."""

    already_scaled: set[str] = field(default_factory=set)
    """The fields that it stored scaled, so that their values as sent are gone."""


def export(
    reader: JournalReader,
    selection: Selection,
    format: str,
    output: TextIO,
    on_progress: Callable[[float, int], None] = lambda fraction, records: None,
    *,
    raw: bool = False,
) -> Exported:
    """Write the selected records in the order stored, or with `raw` as they were sent.

    `on_progress` is called with the fraction of the journal that has been read,
    and the number of records written so far.
    """
    # Both are fixed first, so that nothing later brings a field the header lacks.
    positions = reader.positions()
    reader.ignore_later_corrections()
    table: CsvTable | Toa5Table | JsonLines = JsonLines("\n")
    if format == "csv":
        table = CsvTable(field_names(reader, selection, positions.stop, raw=raw))
        output.write(table.header())
    elif format == "toa5" and (
        versions := _one_stream(reader, selection, positions, raw)
    ):
        table = Toa5Table(versions)
        output.write(table.header())
    done, total = Exported(), max(len(positions), 1)
    for page in reader.pages(selection, positions.stop):
        chunks = list(within_times(page.chunks, selection))
        for batch in to_batches(chunks, raw=raw):
            done.records += len(batch.records)
            output.write("".join(table.lines(batch)))
        for stored in chunks if raw else ():
            if stored.view.is_format_1:
                fields = stored.view.fields
                done.from_format_1 += len(stored.chunk.rows)
                done.already_scaled |= {
                    fields.sent[at].name for at in fields.already_scaled
                }
        on_progress((page.next_position - positions.start) / total, done.records)
    return done


def _one_stream(
    reader: JournalReader, selection: Selection, positions: range, raw: bool
) -> list[Stream]:
    """The selected stream, once for each list of fields that its records have.

    Each has the stream's latest names, for the header.
    """
    versions: dict[Stream, None] = {}
    names: dict[tuple[str, str, str], tuple[str, str, str]] = {}
    for page in reader.pages(selection, positions.stop):
        for view in {each.view: None for each in within_times(page.chunks, selection)}:
            stream = view.sent_stream() if raw else view.stream
            versions[stream], names[view.sent_key] = None, stream.key
        if len(keys := sorted(set(names.values()))) > 1:
            raise SeveralStreams(*keys)
    return [
        Stream(*key, each.fields, each.protocol, each.details)
        for key in set(names.values())
        for each in versions
    ]
