"""Requirements that arise only in `must_provide`, against Cobaya's own model."""

import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.theory import Theory
from support import surrogate_shift
from toys import COUNTS, Decay, counts_loglike, on_decay

from cobaya_dali import build

pytestmark = pytest.mark.slow

Z = [0, 0.5, 1, 2]


class Ratio(Theory):
    """CAMB asks this for its non-linear correction, and hands over its own results."""

    def get_requirements(self):
        return ["boost"]

    def get_non_linear_ratio(self, results):
        k = np.geomspace(1e-4, 10, 20)
        scale = self.provider.get_param("boost") * results.Params.H0 / 67.5
        return {"k_h": k, "z": np.array(Z, float), "ratio": 1 + scale * np.tile(k, (len(Z), 1))}


class Primordial(Theory):
    def get_requirements(self):
        return ["boost"]

    def get_primordial_scalar_pk(self):
        k = np.geomspace(1e-6, 100, 50)
        power = 2e-9 * (1 + self.provider.get_param("boost")) * (k / 0.05) ** -0.04
        return {"kmin": k[0], "kmax": k[-1], "Pk": power, "log_regular": True}


class Boosted(Theory):
    """Passes the options that it is given on to CAMB, which pops them."""

    def must_provide(self, **requirements):
        return {"Pk_interpolator": requirements["boosted"], "boost": None}

    def get_boosted(self):
        power = self.provider.get_Pk_interpolator(nonlinear=False).P(0, 0.1)
        return power * (1 + self.provider.get_param("boost"))


class Age(Theory):
    def must_provide(self, **requirements):
        return {"CAMBdata": None, "rdrag": None, "boost": None}

    def calculate(self, state, want_derived=True, **params):
        rdrag, boost = self.provider.get_param(["rdrag", "boost"])
        state["time"] = self.provider.get_CAMBdata().physical_time(1.0) * rdrag * (12 + boost)

    def get_time(self):
        return self.current_state["time"]


def power(provider):
    return provider.get_Pk_interpolator(nonlinear=False).P(0, 0.1)


def on_camb(case):
    linear = {"z": Z, "k_max": 0.3, "nonlinear": False}
    options, theory, requires, read = {
        "ratio": (
            {"use_non_linear_ratio": True},
            Ratio,
            {"Pk_interpolator": {"z": Z, "k_max": 0.3}},
            lambda provider: provider.get_Pk_interpolator().P(0, 0.1),
        ),
        "primordial": (
            {"external_primordial_pk": True},
            Primordial,
            [("Pk_interpolator", linear)],
            power,
        ),
        "passed on": ({}, Boosted, {"boosted": linear}, lambda provider: provider.get_boosted()),
        "results": ({}, Age, ["time"], lambda provider: provider.get_time()),
    }[case]
    params = {"H0": {"prior": [60, 75], "ref": 67.5}, "boost": {"prior": [0, 1], "ref": 0.1}}
    params |= {"ombh2": 0.022, "omch2": 0.12} | ({} if case == "primordial" else {"As": 2.1e-9})

    def loglike(_self):
        return -50 * (read(_self.provider) / 1e4 - 1.1) ** 2

    return {
        "theory": {"camb": {"path": "global", **options}, "own": theory},
        "likelihood": {"like": {"external": loglike, "requires": requires}},
        "params": params,
    }


@pytest.mark.parametrize(
    ("case", "workers"), [("ratio", 2), ("primordial", 1), ("passed on", 1), ("results", 1)]
)
def test_a_build_expands_what_cobaya_computes(case, workers):
    pytest.importorskip("camb", reason="needs CAMB")
    surrogate = build(on_camb(case), refine=False, order=1, workers=workers, max_calls=30)
    point = surrogate.centre + np.array([0.2, 0.01])
    exact = get_model(on_camb(case)).loglike(point)[0]
    assert surrogate.loglike(point) == pytest.approx(exact, abs=0.02)


class Gain:
    """Its text is the same whatever it holds."""

    def __init__(self, value):
        self.value = value

    def __repr__(self):
        return "Gain()"


class Amplified(Decay):
    def get_amplified(self, gain):
        return self.get_curve() * (gain.value if isinstance(gain, Gain) else gain["a", "b"])


@pytest.mark.parametrize(
    ("gain", "route"), [(Gain(8), "Fitting the ln L of like"), ({("a", "b"): 8}, "the products")]
)
def test_a_getter_takes_any_argument(gain, route, caplog):
    def like(_self):
        rate = _self.provider.get_amplified(gain)
        return (COUNTS * np.log(rate) - rate).sum()

    info = on_decay({"external": like, "requires": "amplified"})
    info["theory"]["decay"]["external"] = Amplified
    assert surrogate_shift(build(info), counts_loglike, [(0.2, 3), (0.1, 8)]) < 0.15
    assert route in caplog.text
