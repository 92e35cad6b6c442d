import os

from twisted.trial.unittest import SynchronousTestCase

from datalogd._util.disk import DirectoryWatch
from tests.support.processes import scratch


class WatchTests(SynchronousTestCase):
    def setUp(self):
        self.directory = scratch(self) / "data"
        self.directory.mkdir()
        (self.directory / "file").touch()
        os.utime(self.directory, (1000, 1000))
        self.watch = DirectoryWatch(self.directory)
        self.assertTrue(self.watch.may_have_changed())

    def test_writing_is_no_change(self):
        (self.directory / "file").write_text("more")
        self.assertFalse(self.watch.may_have_changed())

    def test_a_name_that_goes(self):
        (self.directory / "file").unlink()
        self.assertTrue(self.watch.may_have_changed())

    def test_a_directory_that_goes_or_is_replaced(self):
        self.directory.rename(self.directory.with_name("old"))
        self.assertTrue(self.watch.may_have_changed())
        self.directory.mkdir()
        os.utime(self.directory, (1000, 1000))
        self.assertTrue(self.watch.may_have_changed())
