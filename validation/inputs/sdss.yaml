# Seven BAO likelihoods of SDSS and eBOSS (arXiv:2007.08991), some of them tables, with a BBN prior.
# Get the data with: cobaya-install validation/inputs/sdss.yaml -p PACKAGES_FOLDER
theory:
  camb:
    extra_args: {num_massive_neutrinos: 1, nnu: 3.044}
likelihood:
  bao.sdss_dr7_mgs:
  bao.sdss_dr12_lrg_bao_dmdh:
  bao.sdss_dr16_lrg_bao_dmdh:
  bao.sdss_dr16_bao_elg:
  bao.sdss_dr16_qso_bao_dmdh:
  bao.sdss_dr16_baoplus_lyauto:
  bao.sdss_dr16_baoplus_lyxqso:
params:
  H0: {prior: [20, 100], ref: {dist: norm, loc: 67, scale: 2}, proposal: 2}
  ombh2: {prior: {dist: norm, loc: 0.02235, scale: 0.00037}}
  omch2: {prior: [0.001, 0.99], ref: {dist: norm, loc: 0.12, scale: 0.001}, proposal: 0.0005}
  mnu: 0.06
  omegam:
  rdrag:
sampler:
  cobaya_dali.DALISampler:
output: chains/sdss
