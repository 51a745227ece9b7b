"""Our sampler beside nutpie's NUTS, on saved surrogates: python validation/samplers.py FILE ...

It needs: pip install nutpie. Both get the same density and gradient, with the linear parameters
integrated out, and their warm-up counts. The effective size is that of the worst parameter.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from unittest.mock import patch

import arviz
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

import cobaya_dali
from cobaya_dali.forecast.draws import own_target
from cobaya_dali.posterior.guide import Landscape
from cobaya_dali.posterior.sampling import sample

ESS, DRAWS = 8000, 2000


def ours(target, draws):
    return sample(target, draws, ESS, np.random.default_rng(0), settled=True).ess


def theirs(target, draws):
    landscape = Landscape(target.guide, draws, 1.0)
    starts = landscape.position(draws)
    size, middle, widths = starts.shape[1], starts.mean(axis=0), starts.std(axis=0)

    def logp(z):
        field = landscape.at((middle + widths * z)[None])
        return -float(field.energy[0]), -field.gradient[0] * widths

    def expander(*seeds):
        return lambda z: {"z": z.copy()}

    model = from_pyfunc(size, lambda: logp, expander, [np.dtype(float)], [(size,)], ["z"])
    options = {"chains": 1, "seed": 0, "progress_bar": False, "low_rank_modified_mass_matrix": True}
    return float(arviz.ess(nutpie.sample(model, draws=DRAWS, **options).posterior)["z"].min())


def measured(sampler, target, draws):
    gradients, at = [], Landscape.at

    def counting(self, y):
        gradients.append(len(y))
        return at(self, y)

    started = time.process_time()
    with patch.object(Landscape, "at", counting), np.errstate(all="ignore"):
        ess = sampler(target, draws)
    return sum(gradients) / ess, ess / (time.process_time() - started)


if __name__ == "__main__":
    print("| file | parameters | gradients for a sample: ours / NUTS | samples a second |")
    for file in sys.argv[1:]:
        surrogate = cobaya_dali.load(file)
        one, other = (measured(s, own_target(surrogate), surrogate.draws) for s in (ours, theirs))
        costs = f"{one[0]:.0f} / {other[0]:.0f} | {one[1]:.0f} / {other[1]:.0f}"
        print(f"| {file} | {len(surrogate.names)} | {costs} |", flush=True)
