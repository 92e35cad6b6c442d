"""Warning that a server has lost records which it had acknowledged."""

from collections.abc import Sequence

from datalogd.records import Batch


class LossWarning:
    """Holds a warning from when a loss is noticed until a replay begins."""

    def __init__(self) -> None:
        self.text: str | None = None
        self._has_delivered = False
        self._position = 0
        self._lost_through = 0

    def notice(self, sign: str) -> None:
        """Warn of `sign`, unless no records have been delivered that could be lost."""
        if self._has_delivered:
            self._lost_through = self._position
            self.text = (
                f"{sign}, so records that it had taken may be gone; "
                "`datalogd replay` delivers them again"
            )

    def delivered(self, batches: Sequence[Batch]) -> None:
        """Note a successful write. One that goes back in the journal is a replay."""
        self._has_delivered = True
        positions = [
            record.position
            for batch in batches
            for record in batch.records
            if record.position is not None
        ]
        if positions:
            self._position = max(self._position, *positions)
            if min(positions) <= self._lost_through:
                self.text = None
