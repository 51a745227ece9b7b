"""Priors, sampling and quantiles, on vectorised densities."""
