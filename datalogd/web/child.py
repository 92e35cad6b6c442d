"""The other process, which reads records so that the daemon's interpreter is free.

It takes lines of JSON. A list is the arguments of ``datalogd export``, which it
then becomes. An object asks for a plot, which it answers on one line, after the
HTTP status.
"""

import gc
import json
import os
import signal
import sys
from typing import Any

from datalogd.journal import JournalError, JournalReader
from datalogd.journal.database import explained
from datalogd.journal.series import CannotPlot, read_series

NICENESS = 5


def main() -> int:
    """Serve until the input ends."""
    os.nice(NICENESS)  # Acknowledgements come first.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Looking for cycles among a day's rows would take as long as reading them.
    gc.set_threshold(200_000)
    for line in sys.stdin.buffer:
        request = json.loads(line)
        if isinstance(request, list):
            from datalogd.cli import main as run_command

            return run_command(["export", *request])
        status, answer = _plot(**request)
        print(status, json.dumps(answer, separators=(",", ":")), flush=True)
    return 0


def _plot(directory: str, **query: Any) -> tuple[int, object]:
    try:
        with JournalReader(directory) as reader, explained(reader.path):
            return 200, read_series(reader, **query)
    except CannotPlot as error:
        return 400, str(error)
    except JournalError as error:
        return 503, str(error)


if __name__ == "__main__":
    raise SystemExit(main())
