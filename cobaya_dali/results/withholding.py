"""A finding that cannot be had is left out with its reason, and costs the run no other."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.watch import Replan
from cobaya_dali.verdict.issues import Code, Issue
from cobaya_dali.verdict.words import in_words

log = logging.getLogger("dali")


@contextmanager
def withholding(what: str, issues: list[Issue], notes: list[str] | None = None) -> Iterator[None]:
    """The reason is added to `issues`, and to the `notes` of the rest of the finding or the log."""
    try:
        yield
    except Replan as trouble:
        reason = f"{trouble.reason}: set `route: residuals`."
    except DALIError as error:
        reason = str(error)
    except np.linalg.LinAlgError as error:
        reason = f"Its points span no volume ({error}): fix or bound a parameter that is free."
    else:
        return
    issues.append(Issue(Code.WITHHELD, facts={"what": what, "reason": reason}))
    log.warning("%s", in_words(issues[-1]))
    if notes is not None:
        notes.append(in_words(issues[-1]))
