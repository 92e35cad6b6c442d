from datetime import datetime
from itertools import product

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.ldep.decoder import RTMS, STANDARD, DataRecord
from datalogd.protocols.ldep.encoder import Encoder
from datalogd.protocols.ldep.wire import Parser
from datalogd.records import Field, FieldType
from tests.support.fakes import NOW
from tests.support.properties import quick
from tests.support.streams import cut, cuts, mixtures, noise

names = st.builds(
    "".join, st.tuples(st.sampled_from("AZaz"), st.text("Az09_", max_size=4))
)
times = st.datetimes(datetime(2, 1, 1), datetime(9998, 12, 31)).map(
    lambda time: time.replace(fold=0)
)
_TROUBLE = st.sampled_from([*"'\"\\,() \r\n", "','", '","', ") VALUES (", "NAN"])
_VALUES = {
    FieldType.FLOAT: st.floats(),
    FieldType.INTEGER: st.none() | st.integers(-(2**63), 2**63 - 1),
    FieldType.TIMESTAMP: st.none() | times,
    FieldType.TEXT: st.lists(_TROUBLE | st.characters(codec="utf-8")).map("".join),
}
typed_values = st.one_of(st.tuples(st.just(k), v) for k, v in _VALUES.items())
noises = noise(
    b'"', b"'", b",", b"\r\n", b"\n", b"S,T (a CHAR(9)) VALUES ('", b'"a","b",'
)


@st.composite
def records(draw):
    """A line, and what `summary` should make of it."""
    station, table = draw(names), draw(names)
    columns = draw(st.dictionaries(names, typed_values, max_size=4))
    fields = tuple(Field(name, type) for name, (type, _) in columns.items())
    values = [value for _, value in columns.values()]
    number, time = draw(st.integers(0, 2**32 - 1)), draw(times)
    encoder = Encoder(draw(st.sampled_from([RTMS, STANDARD])), station, table, fields)
    answer = f"{station},{table},{number}\r\n".encode()
    expected = (station, table, fields, number, time, repr(values), answer)
    return encoder.encode(number, time, values).line, expected


def summary(event):
    if not isinstance(event, DataRecord):
        return event
    _, table, number, time, values, answer = event
    fields = table.schema.fields
    return (table.station, table.name, fields, number, time, repr(values), answer)


def parse(pieces):
    parser = Parser()
    events = [event for piece in pieces for event in parser.feed(piece)]
    return list(map(summary, events + parser.flush()))


class PropertyTests(SynchronousTestCase):
    def test_strings_whose_lines_look_like_the_end_or_the_start_of_a_record(self):
        texts = ['say "a"\nb', "('a')\nb", "failed:\nINSERT INTO a,b (c) VALUES (1)"]
        for format, text in product((RTMS, STANDARD), texts):
            encoder = Encoder(format, "S", "T", [Field("a", FieldType.TEXT)])
            [record] = Parser().feed(encoder.encode(1, NOW, [text]).line)
            self.assertEqual(record.values, [text])

    @quick
    @given(st.lists(records(), min_size=1, max_size=3), cuts)
    def test_records_round_trip(self, sent, places):
        data = b"".join(line for line, _ in sent)
        self.assertEqual(parse(cut(data, places)), [each for _, each in sent])

    @quick
    @given(mixtures(records().map(lambda record: record[0]), noises), cuts)
    def test_any_split_gives_the_same(self, data, places):
        self.assertEqual(parse(cut(data, places)), parse([data]))

    @quick
    @given(noises, records(), cuts)
    def test_a_record_after_a_line_of_noise_is_found(self, before, record, places):
        line, expected = record
        self.assertEqual(parse(cut(before + b"\r\n" + line, places))[-1], expected)
