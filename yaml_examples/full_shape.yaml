# A full-shape fit to three bins of galaxies: 17 parameters, of which only CAMB's five cost calls.
# The likelihood is an ordinary class, whose residuals are read as it runs. Its data are made up.
theory:
  camb: {extra_args: {num_massive_neutrinos: 1, nnu: 3.044}}
likelihood:
  full_shape.Multipoles: {python_path: yaml_examples}
params:
  H0: {prior: [50, 90], ref: 67.5, proposal: 0.5, latex: H_0}
  omch2: {prior: [0.05, 0.25], ref: 0.12, proposal: 0.002, latex: '\Omega_\mathrm{c} h^2'}
  logA: {prior: [2, 4], ref: 3.04, proposal: 0.03, drop: true, latex: '\ln(10^{10} A_\mathrm{s})'}
  ombh2: {prior: {dist: norm, loc: 0.02218, scale: 0.00055}, ref: 0.02218, latex: '\Omega_\mathrm{b} h^2'}
  ns: {prior: {dist: norm, loc: 0.965, scale: 0.042}, ref: 0.965, latex: 'n_\mathrm{s}'}
  As: {value: 'lambda logA: 1e-10 * np.exp(logA)', derived: false}
  mnu: 0.06
  omegam: {latex: '\Omega_\mathrm{m}'}
  sigma8: {latex: '\sigma_8'}
sampler:
  cobaya_dali.DALISampler:
output: chains/full_shape
