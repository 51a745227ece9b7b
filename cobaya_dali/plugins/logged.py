"""The package's errors in Cobaya's style."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from cobaya.log import LoggedError

from cobaya_dali.errors import DALIError, PointError


@contextmanager
def logged(log: logging.Logger) -> Iterator[None]:
    """Cobaya stops at a `LoggedError`, where it would take another error for ln L = -inf."""
    try:
        yield
    except PointError:
        raise
    except DALIError as error:
        raise LoggedError(log, "%s", str(error)) from None
