"""Fuzz each target in a process of its own, and say what was found."""

import argparse
import re
import resource
import subprocess
import sys
from pathlib import Path

from fuzz.targets import TARGETS


def fuzz(name: str, directory: Path, seconds: int) -> bool:
    """Run one target. The corpus stays in `directory`, for the next run to build on."""
    corpus, findings = directory / "corpus", directory / "findings"
    for each in (corpus, findings):
        each.mkdir(parents=True, exist_ok=True)
    for old in findings.iterdir():
        old.rename(corpus / old.name)  # It is found again, unless it has been mended.
    for index, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{index}").write_bytes(seed)
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    log = directory / "log"
    with log.open("wb") as output:
        engine = subprocess.run(
            [
                *(sys.executable, "-m", "fuzz.engine", name, findings, corpus),
                *(f"-max_total_time={seconds}", "-max_len=2048", "-timeout=120"),
                "-len_control=0",
                *("-print_final_stats=1", f"-artifact_prefix={findings}/"),
            ],
            stdout=output,
            stderr=output,
        )
    used = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
    runs = re.search(rb"number_of_executed_units: (\d+)", log.read_bytes())
    found = sorted(findings.iterdir())
    if runs is None or engine.returncode:
        print(f"{name}: the fuzzer stopped early; see {log}")
        return False
    print(
        f"{name}: {int(runs[1]):,} inputs, {used:.0f} s of CPU, {len(found)} findings"
    )
    for path in found:
        print(f"  python -m fuzz {name} --replay {path}")
    return not found


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    parser.add_argument("--directory", type=Path, default=Path("build/fuzz"))
    parser.add_argument("--replay", type=Path, help="check one input, without atheris")
    arguments = parser.parse_args()
    names = arguments.targets or list(TARGETS)
    if unknown := set(names) - set(TARGETS):
        parser.error(f"{unknown.pop()!r} is not one of {', '.join(TARGETS)}")
    if arguments.seconds < 1:
        parser.error("--seconds must be at least 1")
    if arguments.replay:
        for name in names:
            TARGETS[name].check(arguments.replay.read_bytes())
        return 0
    clean = [
        fuzz(each, arguments.directory / each, arguments.seconds) for each in names
    ]
    return 0 if all(clean) else 1


if __name__ == "__main__":
    sys.exit(main())
