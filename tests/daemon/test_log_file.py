from twisted.trial.unittest import SynchronousTestCase

from datalogd.daemon.log_file import WatchedLogFile, file_observer
from tests.support.processes import scratch


class LogFileTests(SynchronousTestCase):
    def setUp(self):
        self.path = scratch(self) / "log"
        self.old = self.path.with_name("old")
        self.file = WatchedLogFile.fromFullPath(str(self.path))
        self.addCleanup(self.file.close)
        self.file.write("before\n")

    def test_a_file_that_was_moved(self):
        self.path.rename(self.old)
        self.file.write("after\n")
        self.assertEqual(self.old.read_text(), "before\n")
        self.assertEqual(self.path.read_text(), "after\n")

    def test_a_file_that_was_replaced(self):
        self.path.rename(self.old)
        self.path.write_text("another's line\n")
        self.file.write("after\n")
        self.assertEqual(self.path.read_text(), "another's line\nafter\n")

    def test_a_file_that_was_emptied_gets_no_hole(self):
        self.path.write_text("")
        self.file.write("after\n")
        self.assertEqual(self.path.read_text(), "after\n")

    def test_the_old_file_goes_on_if_no_new_one_can_be_opened(self):
        self.path.rename(self.old)
        self.path.mkdir()
        self.file.write("after\n")
        self.assertEqual(self.old.read_text(), "before\nafter\n")

    def test_other_ways_to_log_are_left_to_twistd(self):
        for options in [
            {"nodaemon": True},
            {"nodaemon": True, "logfile": "-"},
            {"nodaemon": False, "logfile": "/dev/null"},
            {"nodaemon": False, "syslog": True},
            {"nodaemon": False, "logger": print},
        ]:
            self.assertIsNone(file_observer(options, None))
