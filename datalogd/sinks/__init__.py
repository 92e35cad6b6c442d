"""The forwarder, the built-in sinks, and help for writing another."""

from datalogd.sinks.forwarder import Forwarder
from datalogd.sinks.threaded import BlockingSink, ThreadedSink
from datalogd.text.jsonl import json_lines

__all__ = ["BlockingSink", "Forwarder", "ThreadedSink", "json_lines"]
