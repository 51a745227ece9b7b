# The tensor-to-scalar ratio from the 2015 BICEP2/Keck and Planck data (arXiv:1502.00612), read by
# Cobaya's class for the 2018 data. The files are the folder data/BKPlanck of
# https://github.com/cmbant/CosmoMC: copy them into PACKAGES_FOLDER/data/bicep_keck_2018.
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1, num_massive_neutrinos: 1, nnu: 3.044}
likelihood:
  bicep_keck_2018:
    dataset_file: BKPlanck_detset_comb_dust.dataset
    dataset_params:
      maps_use: [B2K_B, P217_B, P353_B]
      fpivot_sync: 23.0
      use_min: 1
      use_max: 5
params:
  r: {prior: [0, 3], ref: {dist: norm, loc: 0.03, scale: 0.03}, proposal: 0.03}
  ombh2: 0.02237
  omch2: 0.12
  H0: 67.36
  tau: 0.0544
  As: 2.1e-9
  ns: 0.9649
  mnu: 0.06
sampler:
  cobaya_dali.DALISampler:
output: chains/bicep_keck
