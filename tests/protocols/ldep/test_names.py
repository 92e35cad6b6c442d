from twisted.trial.unittest import SynchronousTestCase

from datalogd.protocols.ldep.names import (
    field_names,
    station_name,
    table_name,
)

NAMES = [
    *("1", "01", "No_1", "a b", "a-b", "a_b", "", " ", "°C", "温度", "湿度", "a\0b"),
    *(
        "T(1,2)",
        "T_1_2",
        "T_1(2)",
        "TMSTAMP",
        "RecNbr",
        "x" * 300,
        "x" * 301,
        "b_c",
        "c",
    ),
]


class LabelTests(SynchronousTestCase):
    def check(self, labels):
        self.assertEqual(len(set(labels)), len(labels))
        for label in labels:
            self.assertRegex(label, r"\A[A-Za-z][A-Za-z0-9_]*\Z")

    def test_usual_names(self):
        self.assertEqual(station_name("net", "Lgr", False), "Lgr")
        self.assertEqual(station_name("net", "Lgr", True), "net_Lgr")
        self.assertEqual(station_name("field", "12", False), "field_12")
        self.assertEqual([*map(table_name, ["Sec15", "1"])], ["Sec15", "No_1"])
        self.assertEqual(field_names(["Batt_V", "T(1,2)"]), ["Batt_V", "T_1_2"])

    def test_all_are_valid_and_distinct(self):
        self.check([*field_names(NAMES), "TMSTAMP", "RECNBR"])
        self.check([*map(table_name, NAMES)])
        sources = ("a", "a_b", "a-b", "1")
        self.check([station_name(a, b, True) for a in sources for b in NAMES])

    def test_a_field_keeps_its_label_when_a_similar_one_goes(self):
        self.assertEqual(field_names(["a b", "a-b"])[1:], field_names(["a-b"]))
