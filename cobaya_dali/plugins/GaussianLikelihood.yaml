# An exact Gaussian likelihood. `mean` and `covariance` are each a list, a file (text, .npy or
# .npz) or a function: a Python callable, a "lambda ..." string, `module:function` or
# `file.py:function`. A function's argument names are its parameters.

# The model's mean: n values. Zero by default.
mean:
# Shape (n,) for a diagonal covariance, (n, n) for a dense one, (b, k, k) for blocks.
covariance:
# How many independent modes each block stands for: one number, or one for each block.
modes: 1

# Measured data: n values.
data:
# The measured covariance of the modes (such as measured spectra), shaped like `covariance`.
data_covariance:
# For a forecast, in place of data: the true parameters, as {name: value}.
fiducial:

# What the functions need from a theory, as for any Cobaya likelihood. They read it through an
# argument named `provider`.
requires:
