"""Sending and requesting, one exchange at a time."""

from twisted.internet.defer import CancelledError

from datalogd.protocols.net0 import ExchangeFailed
from datalogd.protocols.net0.exchanges import MOST_WAITING
from tests.protocols.net0.examples import (
    ACK,
    BOILER,
    DATA,
    EXAMPLE,
    NAK,
    LinkTestCase,
    frame,
)


class PointToPointTests(LinkTestCase):
    def setUp(self):
        self.start()

    def send(self, **more):
        return self.protocol.send_values(0, [258, 3], **more)

    def assert_failed(self, exchange, reason):
        error = self.failureResultOf(exchange, ExchangeFailed).value
        self.assertIn(reason, str(error))

    def test_the_example(self):
        sent = self.send()
        self.assertEqual(self.receive(), EXAMPLE)
        self.assertNoResult(sent)
        self.receive(ACK)
        self.assertIsNone(self.successResultOf(sent))
        self.assertEqual(self.clock.getDelayedCalls(), [])

    def test_without_an_ack(self):
        self.successResultOf(self.send(acknowledge=False))
        self.assertEqual(self.wait(5), frame(0, 0, data=DATA))

    def test_silence_uses_up_the_retries(self):
        sent = self.send()
        self.assertEqual(self.wait(3), EXAMPLE * 3)
        self.assert_failed(sent, "no answer in 1 s, on the last of 3 tries")

    def test_a_nak_brings_the_retry_forward(self):
        sent = self.send()
        for _ in range(3):
            self.assertEqual(self.receive(NAK), EXAMPLE)
            self.clock.advance(0.125)
        self.assert_failed(sent, "got a NAK")

    def test_late_acks_do_not_pass_for_the_next_frames(self):
        first, second = self.send(), self.send()
        self.assertEqual(self.wait(2.5), EXAMPLE * 3)
        self.assertEqual(self.receive(ACK, ACK), b"")
        self.assertEqual(self.receive(ACK), EXAMPLE)
        self.successResultOf(first)
        self.assertNoResult(second)

    def test_an_ack_read_before_a_frame_was_sent_is_not_its_answer(self):
        self.send()
        second = self.send()
        self.assertEqual(self.receive(ACK + ACK), EXAMPLE * 2)
        self.assertNoResult(second)

    def test_a_false_stx_hides_only_one_ack(self):
        sent = self.send()
        self.receive(b"\x02" + ACK)
        self.assertNoResult(sent)
        self.wait(1)
        self.receive(ACK)
        self.successResultOf(sent)

    def test_a_request(self):
        asked = self.protocol.request_values(0)
        self.assertEqual(self.receive(ACK, frame(0x20, 1, data=b"x")), frame(0x40, 0))
        self.assertNoResult(asked)
        self.assertEqual(self.receive(frame(0x20, 0, data=DATA)), b"")
        self.assertEqual(self.successResultOf(asked), {"temp": 258, "state": 3})
        self.assertEqual(self.values, [("78",), (258, 3)])

    def test_a_response_that_is_empty_or_does_not_fit(self):
        for data, reason in [(b"", "has no data"), (b"x", "does not fit")]:
            asked = self.protocol.request_values(0)
            self.receive(frame(0x20, 0, data=data))
            self.assert_failed(asked, reason)
        self.assertEqual(len(self.sink.rejects), 1)

    def test_values_that_do_not_fit_are_not_sent(self):
        self.failureResultOf(self.protocol.send_values(0, [1]), ValueError)
        self.failureResultOf(self.send(station=2), ValueError)
        self.assertEqual(self.receive(), b"")

    def test_everything_ends_with_the_link(self):
        exchanges = [self.send(), self.protocol.request_values(0)]
        self.assertEqual(self.factory.links, [self.protocol])
        self.transport.loseConnection()
        for exchange in [*exchanges, self.send()]:
            self.assert_failed(exchange, "closed")
        self.assertEqual((self.clock.getDelayedCalls(), self.factory.links), ([], []))

    def test_cancelling(self):
        first, second, third = self.send(), self.send(), self.send()
        for exchange in (second, first):
            exchange.cancel()
            self.failureResultOf(exchange, CancelledError)
        self.assertEqual(self.receive(ACK), EXAMPLE * 2)
        self.assertNoResult(third)
        self.assertEqual(self.receive(ACK), b"")
        self.successResultOf(third)

    def test_the_queue_has_a_bound(self):
        self.send()
        waiting = [self.send(acknowledge=False) for _ in range(MOST_WAITING)]
        self.assert_failed(self.send(), "waiting already")
        self.receive(ACK)
        self.successResultOf(waiting[-1])

    def test_a_peer_that_does_not_read(self):
        self.protocol.pauseProducing()
        stuck = self.send(acknowledge=False)
        self.assertEqual(self.wait(1), b"")
        self.assert_failed(stuck, "stuck")
        sent = self.send(acknowledge=False)
        self.protocol.resumeProducing()
        self.successResultOf(sent)


class SharedLineTests(LinkTestCase):
    TO_2 = frame(2, 1, 0x88, 0, data=DATA)

    def setUp(self):
        self.start("address = 1\n" + BOILER)

    def send(self, station=2):
        return self.protocol.send_values(0, DATA, station=station)

    def test_one_exchange_at_a_time(self):
        self.send()
        asked = self.protocol.request_values(0, station=3)
        self.assertEqual(self.receive(), self.TO_2)
        self.assertEqual(self.receive(ACK), frame(3, 1, 0x48, 0))
        self.receive(frame(1, 2, 0x28, 0, data=DATA))
        self.assertNoResult(asked)
        self.receive(frame(1, 3, 0x28, 0, data=DATA))
        self.successResultOf(asked)

    def test_a_broadcast_asks_for_nothing(self):
        self.successResultOf(self.send(254))
        self.assertEqual(self.receive(), frame(254, 1, 0x08, 0, data=DATA))

    def test_we_wait_for_a_frame_that_is_arriving_and_then_for_its_ack(self):
        self.sink.hold = True
        wire = frame(1, 3, 0x88, 0, data=DATA)
        self.receive(wire[:3])
        self.send()
        self.assertEqual(self.receive(wire[3:]), b"")
        self.sink.release()
        self.assertEqual(self.receive(), ACK + self.TO_2)

    def test_we_wait_for_an_exchange_between_others(self):
        for command, answer in [(0x88, ACK), (0x48, frame(4, 5, 0x28, 0))]:
            self.receive(frame(5, 4, command, 0))
            sent = self.send()
            self.assertEqual(self.wait(0.5), b"")
            self.assertEqual(self.receive(answer), self.TO_2)
            self.assertNoResult(sent)
            self.receive(ACK)

    def test_an_ack_that_may_be_for_others_is_not_taken(self):
        sent = self.send()
        self.receive(frame(5, 4, 0x88, 0), ACK)
        self.assertNoResult(sent)

    def test_a_line_that_never_comes_free_delays_us_by_one_time_out(self):
        self.receive(b"\x02")
        self.send()
        self.assertEqual((self.wait(0.5), self.wait(0.5)), (b"", self.TO_2))
