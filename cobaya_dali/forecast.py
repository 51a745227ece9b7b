"""The forecaster's toolbox. Nothing here calls the model."""

from cobaya_dali.analysis.bias import bias
from cobaya_dali.analysis.derive import combine, fix, scale, with_priors
from cobaya_dali.analysis.draws import samples
from cobaya_dali.analysis.evidence import evidence
from cobaya_dali.analysis.export import export_covmat, export_fisher, export_tensors, tensors
from cobaya_dali.analysis.fisher import errors, figure_of_merit
from cobaya_dali.analysis.plots import triangle_plot

__all__ = [
    "bias",
    "combine",
    "errors",
    "evidence",
    "export_covmat",
    "export_fisher",
    "export_tensors",
    "figure_of_merit",
    "fix",
    "samples",
    "scale",
    "tensors",
    "triangle_plot",
    "with_priors",
]
