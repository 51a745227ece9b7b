"""A saved surrogate's posterior under a live model, with the likelihoods that it does not hold."""

import numpy as np

from cobaya_dali.arrays import Array
from cobaya_dali.core.surrogate import Surrogate
from cobaya_dali.core.terms import COSTLY
from cobaya_dali.errors import DALIError
from cobaya_dali.evaluate.caller import Service
from cobaya_dali.evaluate.runs import FromInputs
from cobaya_dali.evaluate.session import Session
from cobaya_dali.model.wiring import Wiring
from cobaya_dali.posterior.population import Target
from cobaya_dali.posterior.prior import Prior


def target_of(session: Session, prior: Prior, surrogate: Surrogate) -> Target:
    """The parameters of `surrogate` are in the model's order."""
    model, products = session.model, surrogate.products
    exact = [name for name in surrogate.left_exact if name in model.likelihood]
    if surrogate.likelihoods and not exact:
        costly = sum(term.cost for term in surrogate.terms) > COSTLY
        return Target(prior.times(surrogate.loglike), prior.natural, costly)
    needed = Wiring(model).upstream(exact)
    if bool(needed) != bool(products) or (
        products and not needed >= set(products.held["theories"])
    ):
        raise DALIError("The surrogate was built from another input. Build it again from this one.")
    service = Service(exact, (), products, FromInputs(products) if products else None)

    def loglike(points: Array) -> Array:
        records = session.server(service, prior.wrapped(points), brief=True)
        values = np.array([record.get("loglikes", np.array(-np.inf)).sum() for record in records])
        return values + (surrogate.loglike(points) if surrogate.likelihoods else 0.0)

    return Target(prior.times(loglike), prior.natural, costly=True)
