# The second test of Sellentin (2015): 50 points with zero mean, whose variance is p1^4 + p2^4.
# The posterior is a hollow box, which needs order 4.
likelihood:
  box:
    class: cobaya_dali.GaussianLikelihood
    covariance: "lambda p1, p2: np.full(50, p1**4 + p2**4)"
    fiducial: {p1: 1, p2: 0}
params:
  p1: {prior: {min: -2, max: 2}, latex: p_1}
  p2: {prior: {min: -2, max: 2}, latex: p_2}
sampler:
  cobaya_dali.DALISampler:
output: chains/box
