# Mock CMB bandpowers with calibration and foreground parameters, on CAMB. The three nuisance
# parameters stay exact, and cost no call of CAMB.
theory:
  camb:
likelihood:
  bandpowers: {class: mock_likelihoods.Bandpowers, python_path: yaml_examples}
params:
  ombh2: {prior: {min: 0.01, max: 0.04}, ref: 0.0224, proposal: 0.0002, latex: '\Omega_\mathrm{b} h^2'}
  omch2: {prior: {min: 0.05, max: 0.3}, ref: 0.12, proposal: 0.001, latex: '\Omega_\mathrm{c} h^2'}
  H0: {prior: {min: 40, max: 100}, ref: 67.4, proposal: 0.5, latex: H_0}
  logA: {prior: {min: 2, max: 4}, ref: 3.044, proposal: 0.005, drop: true, latex: '\ln(10^{10} A_\mathrm{s})'}
  ns: {prior: {min: 0.8, max: 1.2}, ref: 0.965, proposal: 0.004, latex: 'n_\mathrm{s}'}
  tau: 0.054
  As: {value: 'lambda logA: 1e-10 * np.exp(logA)', derived: false}
sampler:
  cobaya_dali.DALISampler:
output: chains/cmb_foregrounds
