"""The model whose calls are in files/format_1/store."""

INPUT = {
    "likelihood": {
        "like": {
            "class": "cobaya_dali.GaussianLikelihood",
            "mean": "lambda a: [a, 2 * a]",
            "covariance": [1, 1],
            "fiducial": {"a": 1},
        }
    },
    "params": {"a": {"prior": {"min": -4, "max": 4}}},
}
OPTIONS = {"order": 1, "refine": False, "steps": {"a": 0.5}}
