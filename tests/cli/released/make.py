"""Make ``labelled.sqlite3.gz``. Run this with release 1.0.0 installed, and no later.

The journal holds records 0 and 2 of a station that sent LDEP, stored under `LABELS`.
"""

import gzip
import socket
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

LABELS = """
[sources.field.stations.Ridge]
name = "top"
tables.Min.fields.AirT_1 = { name = "air", unit = "C" }
tables.Min.fields.Count = { name = "rain", scale = 0.5 }
"""
JOURNAL = Path(__file__).with_name("labelled.sqlite3.gz")

_LINE = (
    b"Ridge,Min (TMSTAMP TIMESTAMP,RECNBR DECIMAL(10,0),AirT_1 FLOAT,Count INTEGER,"
    b"Door VARCHAR(1)) VALUES ('2026-01-05 09:3%d:00',%d,1.2345678,7,'-1')\r\n"
)


def main():
    with TemporaryDirectory() as name, socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        Path(name, "datalogd.toml").write_text(
            'web = false\n[sources.field]\nprotocol = "ldep"\n'
            f'connect = "tcp:127.0.0.1:{server.getsockname()[1]}"\n{LABELS}'
        )
        twistd = "from twisted.scripts.twistd import run; run()"
        command = [sys.executable, "-c", twistd, "-n", "--pidfile=", "datalogd"]
        with subprocess.Popen(command, cwd=name) as daemon:
            try:
                with server.accept()[0] as link:
                    for number in (0, 2):
                        link.sendall(_LINE % (number, number))
                        link.recv(100)
            finally:
                daemon.terminate()
        journal = Path(name, "datalogd-data", "journal.sqlite3")
        JOURNAL.write_bytes(gzip.compress(journal.read_bytes(), mtime=0))


if __name__ == "__main__":
    main()
