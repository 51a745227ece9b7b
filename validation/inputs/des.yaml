# DES Y1's shear and clustering (arXiv:1708.01530), with the likelihood's own 20 nuisance parameters.
# Get the data with: cobaya-install validation/inputs/des.yaml -p PACKAGES_FOLDER
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1, num_massive_neutrinos: 1, nnu: 3.044}
likelihood:
  des_y1.joint:
params:
  As_1e9: {prior: [0.5, 5], ref: {dist: norm, loc: 2.1, scale: 0.5}, proposal: 0.25, drop: true}
  ns: {prior: [0.87, 1.07], ref: {dist: norm, loc: 0.965, scale: 0.05}, proposal: 0.002}
  H0: {prior: [55, 91], ref: {dist: norm, loc: 67, scale: 2}, proposal: 2}
  omegab: {prior: [0.03, 0.07], ref: {dist: norm, loc: 0.0495, scale: 0.004}, proposal: 0.004, drop: true}
  omegam: {prior: [0.1, 0.9], ref: {dist: norm, loc: 0.316, scale: 0.02}, proposal: 0.02, drop: true}
  As: 'lambda As_1e9: 1e-9 * As_1e9'
  ombh2: 'lambda omegab, H0: omegab * (H0 / 100)**2'
  omch2: 'lambda omegam, omegab, mnu, H0: (omegam - omegab) * (H0 / 100)**2 - mnu / 93.05'
  mnu: 0.06
  YHe: 0.245341
  sigma8:
  S8: {derived: 'lambda sigma8, omegam: sigma8 * (omegam / 0.3)**0.5'}
sampler:
  cobaya_dali.DALISampler:
output: chains/des
