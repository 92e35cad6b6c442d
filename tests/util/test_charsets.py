from twisted.trial.unittest import SynchronousTestCase

from datalogd._util.charsets import decode_text, marked_encoding


class FileTests(SynchronousTestCase):
    def test_utf_8_or_windows_1252(self):
        for encoding in ("utf-8", "cp1252"):
            self.assertEqual(decode_text("°C µS €".encode(encoding)), "°C µS €")
        self.assertEqual(decode_text(b"\x81"), "\x81")

    def test_what_a_file_gives_away(self):
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
            data = "data °C".encode(encoding)
            self.assertEqual(data.decode(marked_encoding(data)), "data °C")
        self.assertIsNone(marked_encoding(b"data"))
