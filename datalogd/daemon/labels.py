"""Giving stations, tables and fields the names, units and scales that people use."""

import math
from collections.abc import Awaitable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Context, Decimal
from typing import NamedTuple

from zope.interface import implementer

from datalogd._util.cache import BoundedCache
from datalogd._util.packing import PackedBatch
from datalogd.interfaces import IHistory, IRecordSink, IRejectSink
from datalogd.options import Options, as_string
from datalogd.records import Batch, FieldType, Reject, Stream, Value, distinct_names

_NUMERIC = (FieldType.INTEGER, FieldType.FLOAT)


class Scale(NamedTuple):
    """``value * factor + offset``, in decimal: 13983 * 0.001 is 13.983 exactly."""

    factor: Decimal
    offset: Decimal
    context: Context

    def apply(self, value: Value) -> Value:
        """A scaled value."""
        if not isinstance(value, int | float):
            return value
        if not math.isfinite(value):
            return value * float(self.factor)
        return float(self.context.fma(Decimal(repr(value)), self.factor, self.offset))


@dataclass(frozen=True)
class FieldLabel:
    """What to change about a field."""

    name: str | None = None
    unit: str | None = None
    scale: Scale | None = None


@dataclass(frozen=True)
class TableLabel:
    """What to change about a table."""

    name: str | None = None
    fields: Mapping[str, FieldLabel] = field(default_factory=dict)


@dataclass(frozen=True)
class StationLabel:
    """What to change about a station."""

    name: str | None = None
    tables: Mapping[str, TableLabel] = field(default_factory=dict)


def labels_from_config(source: Options) -> dict[str, StationLabel]:
    """Read a source's ``stations``. All keys are the names that devices send."""
    return {
        key: StationLabel(
            name,
            {
                table_key: TableLabel(table_name, _field_labels(table))
                for table_key, table_name, table in _named(station, "tables")
            },
        )
        for key, name, station in _named(source, "stations")
    }


def _field_labels(table: Options) -> dict[str, FieldLabel]:
    labels = {}
    for key, name, entry in _named(table, "fields"):
        factor, offset = entry.number("scale", 1), entry.number("offset", 0)
        scale = None
        if (factor, offset) != (1, 0):
            scale = Scale(
                Decimal(repr(factor)), Decimal(repr(offset)), Context(prec=40)
            )
        labels[key] = FieldLabel(name, entry.string("unit", None), scale)
    return labels


def _named(parent: Options, key: str) -> list[tuple[str, str | None, Options]]:
    """The tables under `key`, each with its ``name``, which must be its own."""
    entries = []
    owners: dict[str, str] = {}
    for sent, table in parent.tables(key).items():
        name = table.parsed("name", _as_name, None)
        owner = owners.setdefault(name or sent, sent)
        if owner != sent:
            table.complain("name", f"{name or sent!r} is also the name of {owner!r}")
        entries.append((sent, name, table))
    return entries


def _as_name(value: object) -> str:
    if not as_string(value):
        raise ValueError("must not be empty")
    return as_string(value)


@implementer(IRecordSink, IRejectSink, IHistory)
class Labeller:
    """Relabels what one source's factory writes, on its way to the journal."""

    def __init__(
        self, journal: IRecordSink, labels: Mapping[str, StationLabel]
    ) -> None:
        self._journal = journal
        self._labels = labels
        self._plans: BoundedCache[Stream, tuple[Stream, dict[int, Scale]]] = (
            BoundedCache(100_000)
        )

    def write(self, batch: Batch) -> Awaitable[None] | None:
        if batch.stream.station in self._labels:
            batch = self._relabel(batch)
        return self._journal.write(batch)

    def reject(self, reject: Reject) -> Awaitable[None] | None:
        if reject.station is not None:
            station, table = self._names(reject.station, reject.table or "")
            reject = replace(reject, station=station, table=reject.table and table)
        return IRejectSink(self._journal).reject(reject)

    def latest(self, key: tuple[str, str, str]) -> tuple[int, datetime] | None:
        return IHistory(self._journal).latest((key[0], *self._names(*key[1:])))

    def last_received(self) -> datetime | None:
        return IHistory(self._journal).last_received()

    def _names(self, station: str, table: str) -> tuple[str, str]:
        label = self._labels.get(station, StationLabel())
        return label.name or station, label.tables.get(
            table, TableLabel()
        ).name or table

    def _relabel(self, batch: Batch) -> Batch:
        stream, scales = self._plans.get(batch.stream) or self._plan(batch.stream)
        if isinstance(batch, PackedBatch) and not scales:
            return PackedBatch(
                stream, batch.row_format, batch.chunks, batch.clock_offset, batch.peer
            )
        records = []
        for record in batch.records:
            values = list(record.values)
            for index, scale in scales.items():
                values[index] = scale.apply(values[index])
            records.append(record._replace(values=tuple(values)))
        return Batch(stream, records, clock_offset=batch.clock_offset, peer=batch.peer)

    def _plan(self, sent: Stream) -> tuple[Stream, dict[int, Scale]]:
        table = self._labels[sent.station].tables.get(sent.table, TableLabel())
        labels = [table.fields.get(each.name, FieldLabel()) for each in sent.fields]
        pairs = list(zip(sent.fields, labels, strict=True))
        names = distinct_names(label.name or each.name for each, label in pairs)
        fields, scales = [], {}
        for index, (each, label) in enumerate(pairs):
            if label.scale and each.type in _NUMERIC:
                scales[index] = label.scale
                each = each._replace(type=FieldType.FLOAT)
            unit = each.unit if label.unit is None else label.unit
            fields.append(each._replace(name=names[index], unit=unit))
        station, name = self._names(sent.station, sent.table)
        stream = replace(sent, station=station, table=name, fields=tuple(fields))
        return self._plans.put(sent, (stream, scales), 1 + len(fields))
