# Two non-Gaussian likelihoods of mock data, on CAMB. No adapter knows them, so DALISampler
# expands CAMB's products and runs the likelihoods on those.
theory:
  camb:
likelihood:
  chronometers: {class: mock_likelihoods.Chronometers, python_path: yaml_examples}
  lenses: {class: mock_likelihoods.Lenses, python_path: yaml_examples}
params:
  omegam: {prior: {min: 0.1, max: 0.6}, ref: 0.3, proposal: 0.02, drop: true, latex: '\Omega_\mathrm{m}'}
  H0: {prior: {min: 55, max: 90}, ref: 68, proposal: 1, latex: H_0}
  w: {prior: {min: -2.5, max: -0.3}, ref: -1, proposal: 0.1, latex: w}
  ombh2: 0.022
  mnu: 0.06
  omch2: {value: 'lambda omegam, H0, ombh2, mnu: omegam*(H0/100)**2 - ombh2 - mnu/93.14'}
sampler:
  cobaya_dali.DALISampler:
output: chains/non_gaussian
