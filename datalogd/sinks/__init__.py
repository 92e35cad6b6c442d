"""The forwarder, the built-in sinks, and help for writing another."""

from datalogd.sinks.threaded import BlockingSink, ThreadedSink

__all__ = ["BlockingSink", "ThreadedSink"]
