"""The mathematics and the surrogate: numpy and scipy alone, no model and no sampler."""
