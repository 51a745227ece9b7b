"""Outside problems that show nothing but ln L, beside PyVBMC: python validation/black_boxes.py

PyVBMC (pip install pyvbmc) is given a plausible box around the answer, and we are given the
input's `ref`. Its runs take about 20 minutes, and are kept in validation/cache.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json

import numpy as np
import outside
from independent import CACHE, error, summarise
from scipy import stats

COMPARED = ("low_dim_gauss_mix", "gp_regr", "DanWood", "BoxBOD")
SEEDS = range(3)


def distribution(prior):
    if "dist" not in prior:
        return stats.uniform(prior["min"], prior["max"] - prior["min"])
    return getattr(stats, prior["dist"])(**{k: v for k, v in prior.items() if k != "dist"})


def pyvbmc(case, seed):
    path = CACHE / "pyvbmc" / f"{case}-{seed}.json"
    if not path.exists():
        from pyvbmc import VBMC

        params, loglike = outside.read(case)["params"], outside.loglike(case)
        pdfs, reference = (
            [distribution(p["prior"]) for p in params.values()],
            outside.reference(case),
        )
        # It takes no bound on one side alone.
        low, high = np.transpose([pdf.ppf([1e-9, 1 - 1e-9]) for pdf in pdfs])

        def logpost(x):
            x = np.ravel(x)
            prior = sum(pdf.logpdf(value) for pdf, value in zip(pdfs, x, strict=True))
            return float(prior + loglike(**dict(zip(params, x, strict=True))))

        plausible = reference["quantiles"][[0, -1]]
        np.random.seed(seed)  # noqa: NPY002
        bounds = (bound[None] for bound in (plausible.mean(axis=0), low, high, *plausible))
        posterior, result = VBMC(logpost, *bounds, {"display": "off"}).optimize()
        shift = error(summarise(posterior.sample(100_000)[0]), reference)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"error": shift, "calls": int(result["func_count"])}))
    return json.loads(path.read_text())


def main():
    from runs import run

    print(
        "| problem | our errors | calls | verdicts | PyVBMC's errors | calls |\n|---|" + "---|" * 5
    )
    totals = np.zeros(2, dtype=int)
    for case in COMPARED:
        ours = [run(f"black_box:{case}", seed=seed) for seed in SEEDS]
        theirs = [pyvbmc(case, seed) for seed in SEEDS]
        errors, calls = (
            [", ".join(form.format(r[key]) for r in runs) for runs in (ours, theirs)]
            for key, form in (("error", "{:.2f}"), ("calls", "{}"))
        )
        verdicts = ", ".join(dict.fromkeys(r["verdict"] for r in ours))
        print(f"| {case} | {errors[0]} | {calls[0]} | {verdicts} | {errors[1]} | {calls[1]} |")
        totals += [sum(r["calls"] for r in runs) for runs in (ours, theirs)]
    print("Calls in all: ours {}, PyVBMC's {}.".format(*totals))


if __name__ == "__main__":
    main()
