import math

from twisted.trial.unittest import SynchronousTestCase

from datalogd._util.packing import pack
from datalogd.daemon.labels import Labeller, labels_from_config
from datalogd.options import Options
from datalogd.records import Batch, Field, FieldType, Reject
from tests.support.fakes import MemorySink
from tests.support.journals import batch, record, stream

FIELDS = (Field("a", FieldType.INTEGER), Field("b", FieldType.FLOAT, "V"))


class LabelTests(SynchronousTestCase):
    def label(self, **fields):
        table = {"name": "levels", "fields": fields}
        options = Options(
            {"stations": {"12": {"name": "weir", "tables": {"hourly": table}}}}
        )
        self.sink = MemorySink()
        self.labeller = Labeller(self.sink, labels_from_config(options))
        options.check()

    def write(self, *rows):
        records = [record(index, values=row) for index, row in enumerate(rows)]
        self.labeller.write(pack(Batch(stream(fields=FIELDS), records)))
        return self.sink.batches[-1]

    def test_names_and_units(self):
        self.label(a={"name": "level", "unit": "mm"})
        written = self.write((1, 2.0))
        self.assertEqual(written.stream.key, ("field", "weir", "levels"))
        self.assertEqual(
            written.stream.fields, (Field("level", FieldType.INTEGER, "mm"), FIELDS[1])
        )
        self.assertEqual(written.records[0].values, (1, 2.0))

    def test_other_stations_and_tables_keep_their_names(self):
        self.label()
        self.labeller.write(batch([1], station="13"))
        self.labeller.write(batch([1], table="daily"))
        self.assertEqual(
            [each.stream.key[1:] for each in self.sink.batches],
            [("13", "hourly"), ("weir", "daily")],
        )

    def test_scaling_is_decimal_and_makes_a_float(self):
        self.label(a={"scale": 0.1, "offset": -40}, b={"scale": -3})
        written = self.write((403, 0.1), (None, math.inf), (400, math.nan))
        self.assertEqual(written.stream.fields[0].type, FieldType.FLOAT)
        self.assertEqual(
            repr([each.values for each in written.records]),
            "[(0.3, -0.3), (None, -inf), (0.0, nan)]",
        )

    def test_a_new_name_that_the_device_also_uses_loses_no_field(self):
        self.label(a={"name": "b"})
        names = [field.name for field in self.write((1, 2.0)).stream.fields]
        self.assertEqual(names, ["b", "b_2"])

    def test_rejects_are_renamed_too(self):
        self.label()
        for table in ("hourly", None):
            self.labeller.reject(
                Reject(source="field", station="12", table=table, reason="", data=b"")
            )
        self.assertEqual(
            [(each.station, each.table) for each in self.sink.rejects],
            [("weir", "levels"), ("weir", None)],
        )

    def test_two_stations_cannot_share_a_name(self):
        options = Options({"stations": {"1": {"name": "a"}, "2": {"name": "a"}}})
        labels_from_config(options)
        self.assertEqual(
            options.problems(), ["stations.2.name: 'a' is also the name of '1'"]
        )
