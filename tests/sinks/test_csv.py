"""The ``csv`` sink."""

from twisted.trial.unittest import SynchronousTestCase, TestCase

from datalogd.sinks import csv
from tests.sinks import file_corrections, file_trouble, files


class Csv:
    module = csv
    suffix = ".csv"
    fields_part = ".32953715"

    @staticmethod
    def read(path):
        header, *rows = files.read_csv(path)
        return [dict(zip(header, row, strict=True)) for row in rows]


class ContractTests(Csv, files.Contract, TestCase):
    pass


class InterferenceTests(Csv, files.Interference, SynchronousTestCase):
    pass


class EditTests(Csv, file_trouble.Edits, SynchronousTestCase):
    pass


class ArchivingTests(Csv, file_trouble.Archiving, SynchronousTestCase):
    pass


class MountTests(Csv, file_trouble.Mounts, SynchronousTestCase):
    pass


class FaultTests(Csv, file_trouble.Faults, SynchronousTestCase):
    pass


class CorrectionTests(Csv, file_corrections.Corrections, SynchronousTestCase):
    pass


class CorrectionTroubleTests(
    Csv, file_corrections.CorrectionTrouble, SynchronousTestCase
):
    pass


class CsvTests(Csv, files.FileSinkTests, files.ChangingFields, SynchronousTestCase):
    def test_a_whole_file(self):
        self.write(files.batch([0], note="=1+1"), files.batch([1], note='°,"'))
        self.assertEqual(
            self.path.read_bytes().decode(),
            "time,source,station,table,number,received,id,note,mark\r\n"
            "2026-01-05T09:30:00Z,field,12,hourly,0,2026-01-05T09:30:00Z,12x0,"
            "'=1+1,0\r\n"
            "2026-01-05T09:30:01Z,field,12,hourly,1,2026-01-05T09:30:00Z,12x1,"
            '"°,""",1\r\n',
        )

    def test_rows_are_known_again_whatever_the_station_is_called(self):
        names = ['a,1,"', "two\r\nlines", "=x", ""]
        for _ in range(2):
            self.write(*(files.batch([n], name) for n, name in enumerate(names)))
            self.restart()
            self.index.unlink()
        self.assertEqual(sorted(self.marks()), [0, 1, 2, 3])
