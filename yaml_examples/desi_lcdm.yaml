# Flat LCDM from the DESI DR2 BAO alone, on CAMB. DESI (arXiv:2503.14738) published
# omegam = 0.2975 +- 0.0086 and hrd = 101.54 +- 0.73 Mpc.
# Get the data with: cobaya-install yaml_examples/desi_lcdm.yaml -p PACKAGES_FOLDER
theory:
  camb:
likelihood:
  bao.desi_dr2.desi_bao_all:
params:
  omegam: {prior: {min: 0.1, max: 0.9}, ref: 0.3, proposal: 0.005, drop: true, latex: '\Omega_\mathrm{m}'}
  H0: {prior: {min: 40, max: 100}, ref: 68, proposal: 0.5, latex: H_0}
  ombh2: 0.02218
  mnu: 0.06
  omch2: {value: 'lambda omegam, H0, ombh2, mnu: omegam*(H0/100)**2 - ombh2 - mnu/93.14'}
  rdrag: {latex: 'r_\mathrm{d}'}
  hrd: {derived: 'lambda H0, rdrag: H0 / 100 * rdrag', latex: 'h r_\mathrm{d}'}
sampler:
  cobaya_dali.DALISampler:
output: chains/desi_lcdm
