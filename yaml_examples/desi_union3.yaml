# DESI DR2 BAO (arXiv:2503.14738) and Union3 supernovae (arXiv:2311.12098) on CAMB, with Cobaya's
# own likelihoods. Only the sampler differs from an MCMC input.
# Get the data with: cobaya-install yaml_examples/desi_union3.yaml -p PACKAGES_FOLDER
theory:
  camb: {extra_args: {dark_energy_model: ppf}}
likelihood:
  bao.desi_dr2.desi_bao_all:
  sn.union3:
params:
  omegam: {prior: {min: 0.1, max: 0.9}, ref: 0.31, proposal: 0.005, drop: true, latex: '\Omega_\mathrm{m}'}
  H0: {prior: {min: 40, max: 100}, ref: 67, proposal: 0.5, latex: H_0}
  ombh2: {prior: {dist: norm, loc: 0.02218, scale: 0.00055}, ref: 0.02218, proposal: 0.0003, latex: '\Omega_\mathrm{b} h^2'}
  w: {prior: {min: -3, max: 1}, ref: -1, proposal: 0.05, latex: w_0}
  wa: {prior: {min: -3, max: 2}, ref: 0, proposal: 0.2, latex: w_a}
  mnu: 0.06
  omch2: {value: 'lambda omegam, H0, ombh2, mnu: omegam*(H0/100)**2 - ombh2 - mnu/93.14'}
  rdrag: {latex: 'r_\mathrm{d}'}
prior:
  early_matter: 'lambda w, wa: 0 if w + wa < 0 else -np.inf'
sampler:
  cobaya_dali.DALISampler:
output: chains/desi_union3
