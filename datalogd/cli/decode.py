"""``datalogd decode``."""

import re
import sys
from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path

from datalogd._util.charsets import decode_text, marked_encoding
from datalogd._util.logs import printable
from datalogd.cli.arguments import CommandError
from datalogd.formats.jsonl import json_line
from datalogd.protocols.explanation import Explanation

EXAMPLE = """
datalogd decode sixnet capture.bin
datalogd decode net0 02 80 00 10 82 01 10 83 03 80
"""

LARGEST_CAPTURE = 16 * 2**20

_HEX = re.compile(r"(?:[0-9a-f]{2})+", re.IGNORECASE)
_SEPARATORS = re.compile(r"0x|\\x|h\b|[\s,:;-]", re.IGNORECASE)
# The SIXNET specification writes bytes like this: <')'><0><45>
_BRACKETED = re.compile(r"<(?:'(.)'|(25[0-5]|2[0-4]\d|1?\d?\d))>")


def configure(parser: ArgumentParser) -> None:
    """Add the arguments."""
    add = parser.add_argument
    add("protocol", choices=("sixnet", "ldep", "net0", "log4"))
    add("input", nargs="*", help="a file, or pasted hex (default: standard input)")
    add("--raw", action="store_true", help="take the bytes as they are, even if hex")
    add("--network", action="store_true", help="NET0 frames have DST and SRC")
    add("--format", choices=("text", "jsonl"), default="text", help="(default: text)")
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> int:
    """Exits with 1 if any part of the capture is bad."""
    if arguments.network and arguments.protocol != "net0":
        raise CommandError("--network applies to net0 only")
    capture = _read(arguments.input)
    if not arguments.raw:
        capture = _from_text(capture) or capture
    if not capture:
        raise CommandError("the capture is empty")
    explain = import_module(f"datalogd.protocols.{arguments.protocol}.explain").explain
    status = 0
    for each in explain(capture, **({"network": True} if arguments.network else {})):
        print(_as_json(each) if arguments.format == "jsonl" else _as_text(each))
        status |= each.problem is not None
    return status


def _read(words: list[str]) -> bytes:
    if words in ([], ["-"]):
        data = sys.stdin.buffer.read(LARGEST_CAPTURE + 1)
    elif len(words) == 1 and len(words[0]) < 256 and Path(words[0]).exists():
        with open(words[0], "rb") as file:
            data = file.read(LARGEST_CAPTURE + 1)
    else:
        data = " ".join(words).encode(errors="surrogateescape")
        if not _from_text(data) and not re.match(rb"\]|.*,", data):
            raise CommandError(f"{' '.join(words)[:80]!r} is neither a file nor hex")
    if len(data) > LARGEST_CAPTURE:
        raise CommandError("the capture is over 16 MiB; cut out the part of interest")
    return data


def _from_text(data: bytes) -> bytes | None:
    """The bytes that a text spells out, if it does."""
    encoding = marked_encoding(data)
    text = data.decode(encoding, "replace") if encoding else decode_text(data)
    if not _BRACKETED.sub("", text).strip():
        found = _BRACKETED.findall(text)
        return bytes(ord(char) & 0xFF if char else int(code) for char, code in found)
    words = [word for word in _SEPARATORS.split(text) if word]
    if all(len(word) > 1 and _HEX.fullmatch(word) for word in words):
        return bytes.fromhex("".join(words))
    return None


def _as_text(item: Explanation) -> str:
    shown = item.data[:32].hex(" ") + " ..." * (len(item.data) > 32)
    details = [("bytes", f"{shown} ({len(item.data)})"), *item.details]
    details += [("PROBLEM", item.problem)] if item.problem else []
    width = min(max(len(name) for name, _ in details), 32)
    lines = [f"at byte {item.offset}: {item.summary}"]
    lines += [f"  {name:{width}}  {value}" for name, value in details]
    return "\n".join(map(printable, lines)) + "\n"


def _as_json(item: Explanation) -> str:
    return json_line(
        {
            "offset": item.offset,
            "hex": item.data.hex(),
            "summary": item.summary,
            "details": item.details,
            "problem": item.problem,
        }
    )
