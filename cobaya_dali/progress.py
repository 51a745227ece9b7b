"""Progress bars that stay out of the way of short work and of quiet runs."""

import logging
import sys
from typing import Any

from tqdm import tqdm


def progress(label: str, total: int | None, unit: str) -> Any:
    """A bar that appears after two seconds. In a log file it is redrawn twice a minute."""
    live = sys.stderr.isatty()
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        delay=2,
        mininterval=0.2 if live else 30,
        maxinterval=60,
        leave=not live,
        disable=not logging.getLogger("dali").isEnabledFor(logging.INFO),
    )
