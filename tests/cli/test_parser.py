from twisted.trial.unittest import SynchronousTestCase

from datalogd.cli.main import build_parser


def parse(line):
    words = line.split()
    parsed = vars(build_parser(words[0]).parse_args(words))
    del parsed["run"]
    return parsed


class OptionsAnywhereTests(SynchronousTestCase):
    def test_every_order_means_the_same(self):
        for usual, *others in [
            (
                "decode net0 02 80 00 --network",
                "decode net0 --network 02 80 00",
                "decode net0 02 --network 80 00",
                "decode --network net0 02 80 00",
                "--format text decode net0 --network 02 80 00",
            ),
            (
                "net0 send --to 2 --no-ack a=1 b=2",
                "net0 send a=1 --to 2 b=2 --no-ack",
                "net0 --to 2 --no-ack send a=1 b=2",
            ),
            ("simulate sixnet --count 3", "simulate --count 3 sixnet"),
            ("log4 info COM1 --timeout 5", "log4 --timeout 5 info COM1"),
            ("gaps --source export", "--source export gaps"),
        ]:
            for other in others:
                self.assertEqual(parse(other), parse(usual), other)

    def test_two_dashes_still_end_the_options(self):
        self.assertEqual(parse("net0 send -- -x --to")["values"], ["-x", "--to"])
