# DESI DR2 BAO (arXiv:2503.14738) with flat w0-wa distances: a long curved tail, cut by the prior.
# Get the data with: cobaya-install bao.desi_dr2.desi_bao_all -p PACKAGES_FOLDER
likelihood:
  desi:
    class: cobaya_dali.GaussianLikelihood
    mean: desi_distances:predicted
    covariance: desi_distances:covariance
    data: desi_distances:measured
params:
  omegam: {prior: {min: 0.01, max: 0.99}, ref: 0.3, proposal: 0.01, latex: '\Omega_\mathrm{m}'}
  hrd: {prior: {min: 10, max: 1000}, ref: 100, proposal: 1, latex: 'h r_\mathrm{d}'}
  w: {prior: {min: -3, max: 1}, ref: -1, proposal: 0.05, latex: w_0}
  wa: {prior: {min: -3, max: 2}, ref: 0, proposal: 0.2, latex: w_a}
prior:
  early_matter: 'lambda w, wa: 0 if w + wa < 0 else -np.inf'
sampler:
  cobaya_dali.DALISampler:
output: chains/desi_alone
