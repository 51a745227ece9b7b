# The first test of Sellentin (2015): 50 points with zero mean, whose variance is p1^2 + p2^2.
# The posterior is a ring, and the Fisher matrix is singular.
likelihood:
  ring:
    class: cobaya_dali.GaussianLikelihood
    covariance: "lambda p1, p2: np.full(50, p1**2 + p2**2)"
    fiducial: {p1: 1, p2: 0}
params:
  p1: {prior: {min: -2, max: 2}, latex: p_1}
  p2: {prior: {min: -2, max: 2}, latex: p_2}
sampler:
  cobaya_dali.DALISampler:
output: chains/ring
