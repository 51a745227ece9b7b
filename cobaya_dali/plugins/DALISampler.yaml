# Builds a surrogate from about a hundred model calls, checks it, samples it, and writes ordinary
# Cobaya chains, <output>.covmat and <output>.dali.npz. The last line of the log is its verdict.

# Call the model where the posterior is, test the surrogate there, and refit. With `false` the
# surrogate is a Taylor expansion at one point, and its verdict is `unchecked`.
refine: true
# The degree of the polynomials: 1 is Fisher. By default it is chosen from the calls, or is 2
# without refinement.
order:
# Where the covariance depends on the parameters: paper, deviance, resummed, or auto to pick by
# measured error.
form: auto
# The most model calls for the posterior. By default 300 for each mode, and more from 7 parameters
# up. Best fits, profiles, tests and `exact` come on top.
max_calls:
# Worker processes on this machine. Under MPI each rank is a worker.
workers: 1
# Fixes the whole run.
seed: 0
# The first steps, as {parameter: step}. By default they come from `covmat`, `proposal` or `ref`.
steps:
# What to expand: the likelihoods' `residuals`, the `theory`'s products, or auto to choose.
route: auto
# The theories to expand. By default those that are measured to be slow.
expand:
# Look for sums of squares in the ln L of likelihoods that have no adapter, and expand those.
read_residuals: true
# The error to aim for: the largest shift of a quantile, in posterior standard deviations.
accuracy: 0.05
# The fewest calls in a round. Set it to the number of ranks to keep them all busy; that takes
# more calls, and fewer rounds.
batch: 1
# A first guess of the posterior's covariance, as in mcmc: a file, `auto`, or a matrix over the
# parameters `covmat_params`.
covmat:
covmat_params:
# Seconds after which a call counts as failed. The model then runs in a worker process.
timeout:
# The chain's effective sample size. By default 40000, or 20000 where a point is costly or has 10
# parameters, and more for heavy tails or a finer `accuracy`.
ess:

# The `output` of an earlier run, a folder of runs, or a list of them. Their theory calls are used
# at no cost, and else their posterior gives the starting point and the shape.
reuse:
# Write <output>.bestfit and <output>.minimum, as `minimize` does.
best_fit: false
# Sampled or derived parameters whose profile likelihood goes to <output>.profile_NAME.txt.
profile:
# Priors that count as data in best fits, profiles and tests, by the name of their parameter or of
# their `prior` entry. `true` takes all that are not flat.
profile_priors: false
# Test the simpler model in which these sampled parameters are fixed, as in {w: -1, wa: 0}. This and
# the next two go to <output>.tests.json.
hypothesis:
# Sampled parameters that get intervals with the right coverage, from mocks.
feldman_cousins:
# Whether each likelihood fits, and which data drive the result.
goodness: false
# The number of mock data sets. By default as many as the result needs.
mocks:
# Report ln Z and its error, and write them to <output>.logZ.
evidence: false
# A number of exact calls from which to make a second, weighted chain, <output>_exact.
exact:

# For Cobaya itself: leave these as they are.
sampler_type: mcmc
supports_periodic_params: true
