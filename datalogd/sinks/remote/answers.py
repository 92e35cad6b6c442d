"""Reading what a server answered."""

import json
from typing import Any


def parse_json(text: str | bytes) -> Any:
    """Parse an answer that should be JSON. Returns ``None`` if it is not."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None
