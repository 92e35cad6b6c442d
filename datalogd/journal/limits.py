"""Bounds on what devices can make the journal hold."""

from dataclasses import dataclass

from datalogd.options import Options


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each is set well above real use. The manual describes them."""

    streams: int = 20_000
    """For each source."""
    field_lists: int = 256
    """For each stream."""
    pending_bytes: int = 16 * 2**20
    """Waiting to be committed."""
    rejects: int = 100_000
    """Of those that are the only copy, and again of those that are not."""
    reject_bytes: int = 256 * 2**20
    """Likewise."""

    @classmethod
    def from_config(cls, table: Options) -> "Limits":
        """Read the table ``limits``."""
        return cls(
            streams=table.integer("streams", cls.streams, low=1),
            field_lists=table.integer("field_lists", cls.field_lists, low=1),
            pending_bytes=table.size("pending_bytes", cls.pending_bytes),
            rejects=table.integer("rejects", cls.rejects, low=1),
            reject_bytes=table.size("reject_bytes", cls.reject_bytes),
        )
