"""One target under atheris: ``python -m fuzz.engine TARGET FINDINGS [FLAGS...]``.

It goes on after a finding, and keeps the shortest input for each place that fails.
"""

import sys
import traceback
from pathlib import Path

import atheris


def main(name: str, findings: str, *flags: str) -> None:
    with atheris.instrument_imports(include=["datalogd"]):
        from fuzz.targets import TARGETS

    def check(data: bytes) -> None:
        try:
            TARGETS[name].check(data)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
            path = Path(findings, kind)
            if not path.exists() or len(data) < path.stat().st_size:
                path.write_bytes(data)

    atheris.Setup([sys.argv[0], *flags], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
