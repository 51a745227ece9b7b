# Planck 2018 TT,TE,EE + lowE + lensing in flat LCDM, with Cobaya's own likelihoods on CAMB.
# Get the data with: cobaya-install yaml_examples/planck.yaml -p PACKAGES_FOLDER
theory:
  camb:
    extra_args:
      lens_potential_accuracy: 1
      num_massive_neutrinos: 1
      nnu: 3.044
      theta_H0_range: [20, 100]
likelihood:
  planck_2018_lowl.TT:
  planck_2018_lowl.EE:
  planck_2018_highl_plik.TTTEEE_lite_native:
  planck_2018_lensing.native:
params:
  ombh2: {prior: [0.005, 0.1], ref: {dist: norm, loc: 0.0224, scale: 0.0001}, proposal: 0.0001, latex: '\Omega_\mathrm{b} h^2'}
  omch2: {prior: [0.001, 0.99], ref: {dist: norm, loc: 0.12, scale: 0.001}, proposal: 0.0005, latex: '\Omega_\mathrm{c} h^2'}
  theta_MC_100: {prior: [0.5, 10], ref: {dist: norm, loc: 1.04109, scale: 0.0004}, proposal: 0.0002, drop: true, latex: '100\theta_\mathrm{MC}'}
  tau: {prior: [0.01, 0.8], ref: {dist: norm, loc: 0.055, scale: 0.006}, proposal: 0.003, latex: '\tau'}
  logA: {prior: [1.61, 3.91], ref: {dist: norm, loc: 3.05, scale: 0.001}, proposal: 0.001, drop: true, latex: '\ln(10^{10} A_\mathrm{s})'}
  ns: {prior: [0.8, 1.2], ref: {dist: norm, loc: 0.965, scale: 0.004}, proposal: 0.002, latex: 'n_\mathrm{s}'}
  cosmomc_theta: {value: 'lambda theta_MC_100: theta_MC_100 / 100', derived: false}
  As: {value: 'lambda logA: 1e-10 * np.exp(logA)', derived: false}
  mnu: 0.06
  H0: {latex: H_0}
  omegam: {latex: '\Omega_\mathrm{m}'}
  sigma8: {latex: '\sigma_8'}
  rdrag: {latex: 'r_\mathrm{d}'}
sampler:
  cobaya_dali.DALISampler:
output: chains/planck
