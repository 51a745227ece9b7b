# The theory that non_gaussian.yaml saved, under another likelihood and Cobaya's own mcmc.
# Run that example first. CAMB is not needed here, and the file brings the parameters.
theory:
  cobaya_dali.DALITheory:
    file: chains/non_gaussian.dali.npz
likelihood:
  chronometers: {class: mock_likelihoods.Chronometers, python_path: yaml_examples}
  local_rate:
    external: 'lambda _self: stats.laplace.logpdf(_self.provider.get_Hubble(0.1)[0], 72, 2)'
    requires: {Hubble: {z: [0.1]}}
sampler:
  mcmc: {Rminus1_stop: 0.03}
output: chains/reuse_theory
