# How strongly do DESI DR2 and Union3 prefer w0-wa to a cosmological constant? DESI (arXiv:2503.14738)
# publishes a delta chi2 of 10.1, or 2.7 sigma by Wilks' theorem. The answer goes to the log and to
# chains/desi_significance.tests.json.
# Get the data with: cobaya-install yaml_examples/desi_significance.yaml -p PACKAGES_FOLDER
theory:
  camb: {extra_args: {dark_energy_model: ppf}}
likelihood:
  bao.desi_dr2.desi_bao_all:
  sn.union3:
params:
  omegam: {prior: {min: 0.1, max: 0.9}, ref: 0.31, proposal: 0.005, drop: true, latex: '\Omega_\mathrm{m}'}
  H0: {prior: {min: 40, max: 100}, ref: 67, proposal: 0.5, latex: H_0}
  w: {prior: {min: -3, max: 1}, ref: -1, proposal: 0.05, latex: w_0}
  wa: {prior: {min: -3, max: 2}, ref: 0, proposal: 0.2, latex: w_a}
  # These data see only H0 times the sound horizon, so the baryons may be fixed.
  ombh2: 0.02218
  mnu: 0.06
  omch2: {value: 'lambda omegam, H0, ombh2, mnu: omegam*(H0/100)**2 - ombh2 - mnu/93.14'}
prior:
  early_matter: 'lambda w, wa: 0 if w + wa < 0 else -np.inf'
sampler:
  cobaya_dali.DALISampler:
    hypothesis: {w: -1, wa: 0}
    goodness: true
output: chains/desi_significance
