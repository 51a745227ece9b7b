"""Progress: a bar on a terminal, rare lines of the log anywhere else, and the debug log."""

import logging
import sys
import time
from typing import Any

from tqdm import tqdm

log = logging.getLogger("dali")

# Seconds before the first line of a log, and the factor by which the wait then grows.
FIRST_LINE, BACKING_OFF = 60.0, 1.5


def fired(rule: str, message: str, *arguments: object) -> None:
    """Say in the debug log that a `rule` has acted. The scoreboard counts these by name."""
    log.debug(f"[{rule}] {message}", *arguments, extra={"rule": rule})


class Progress:
    """Counts `done` of at most `total` units. Short work and quiet runs show nothing."""

    def __init__(self, label: str, total: int | None, unit: str) -> None:
        self._label, self._total, self._unit, self.done = label, total, unit, 0
        self._wait, self._due = FIRST_LINE, time.monotonic() + FIRST_LINE
        self._bar: Any = None
        self._handlers = list(logging.root.handlers)
        if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
            self._bar = tqdm(desc=label, total=total, unit=f" {unit}", delay=2, leave=False)
            for handler in self._handlers:
                handler.addFilter(self._make_room)

    def update(self, count: int = 1) -> None:
        self.done += count
        if self._bar is not None:
            self._bar.update(count)
        elif (now := time.monotonic()) > self._due:
            of = f" of at most {self._total}" if self._total else ""
            log.info("%s: %d%s %s.", self._label, self.done, of, self._unit)
            self._wait *= BACKING_OFF
            self._due = now + self._wait

    def _make_room(self, record: logging.LogRecord) -> bool:
        """Wipe the bar before anything is logged. Its next update draws it again."""
        self._bar.clear()
        return True

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            for handler in self._handlers:
                handler.removeFilter(self._make_room)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s" if seconds >= 0.1 else f"{1e3 * seconds:.2g} ms"
