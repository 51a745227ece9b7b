# SPT-3G 2018 TT,TE,EE (Balkenhol et al., arXiv:2212.05642) in flat LCDM: 39 parameters, on candl's likelihood.
# Get it, with its data, by: pip install candl-like==1.8.2. It runs with or without JAX, of which it needs one as old as 0.4.30.
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1, num_massive_neutrinos: 1, nnu: 3.044, theta_H0_range: [20, 100]}
likelihood:
  spt3g:
    class: candl.interface.CandlCobayaLikelihood
    data_set_file: candl.data.SPT3G_2018_TTTEEE
    clear_internal_priors: false
    feedback: false
params:
  logA: {prior: {min: 1.61, max: 3.91}, ref: {dist: norm, loc: 3.05, scale: 0.001}, proposal: 0.001, drop: true}
  ns: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 0.965, scale: 0.004}, proposal: 0.002}
  theta_MC_100: {prior: {min: 0.5, max: 10}, ref: {dist: norm, loc: 1.04109, scale: 0.0004}, proposal: 0.0002, drop: true}
  ombh2: {prior: {min: 0.005, max: 0.1}, ref: {dist: norm, loc: 0.0224, scale: 0.0001}, proposal: 0.0001}
  omch2: {prior: {min: 0.001, max: 0.99}, ref: {dist: norm, loc: 0.12, scale: 0.001}, proposal: 0.0005}
  As: {value: "lambda logA: 1e-10 * np.exp(logA)"}
  cosmomc_theta: {value: "lambda theta_MC_100: theta_MC_100 / 100", derived: false}
  mnu: 0.06
  H0: {min: 20, max: 100}
  omegam:
  sigma8:
  S8: {derived: "lambda sigma8, omegam: sigma8 * (omegam / 0.3) ** 0.5"}
  tau: {prior: {min: 0.01, max: 0.8}, ref: {dist: norm, loc: 0.055, scale: 0.006}, proposal: 0.003}
  EE_Poisson_90x90: {prior: {min: 0, max: 0.16188}, ref: {dist: norm, loc: 0.040469, scale: 0.00121}, proposal: 0.00405}
  EE_Poisson_90x150: {prior: {min: 0, max: 0.072188}, ref: {dist: norm, loc: 0.018048, scale: 0.00054}, proposal: 0.00180}
  EE_Poisson_90x220: {prior: {min: 0, max: 0.062879}, ref: {dist: norm, loc: 0.015719, scale: 0.00047}, proposal: 0.00157}
  EE_Poisson_150x150: {prior: {min: 0, max: 0.045975}, ref: {dist: norm, loc: 0.011495, scale: 0.00034}, proposal: 0.00115}
  EE_Poisson_150x220: {prior: {min: 0, max: 0.075852}, ref: {dist: norm, loc: 0.018962, scale: 0.00057}, proposal: 0.00190}
  EE_Poisson_220x220: {prior: {min: 0, max: 0.19023}, ref: {dist: norm, loc: 0.047557, scale: 0.00143}, proposal: 0.00476}
  TT_Poisson_90x90: {prior: {min: 0, max: 145.74}, ref: {dist: norm, loc: 51.3204, scale: 0.94420}, proposal: 3.14733}
  TT_Poisson_90x150: {prior: {min: 0, max: 93.323}, ref: {dist: norm, loc: 22.4417, scale: 0.70881}, proposal: 2.36270}
  TT_Poisson_90x220: {prior: {min: 0, max: 79.935}, ref: {dist: norm, loc: 20.7004, scale: 0.59235}, proposal: 1.97450}
  TT_Poisson_150x150: {prior: {min: 0, max: 56.665}, ref: {dist: norm, loc: 15.3455, scale: 0.41320}, proposal: 1.37733}
  TT_Poisson_150x220: {prior: {min: 0, max: 70.282}, ref: {dist: norm, loc: 28.3573, scale: 0.41925}, proposal: 1.39750}
  TT_Poisson_220x220: {prior: {min: 0, max: 224.6}, ref: {dist: norm, loc: 75.9719, scale: 1.48624}, proposal: 4.95413}
  TT_CIBClustering_Amp: {prior: {min: 0, max: 21.58}, ref: {dist: norm, loc: 3.2263, scale: 0.18354}, proposal: 0.61180}
  TT_CIBClustering_Beta: {prior: {min: -1.5498, max: 6.0782}, ref: {dist: norm, loc: 2.2642, scale: 0.03814}, proposal: 0.12713}
  EE_PolGalDust_Amp: {prior: {min: 0, max: 0.27}, ref: {dist: norm, loc: 0.05, scale: 0.00220}, proposal: 0.00733}
  EE_PolGalDust_Alpha: {prior: {min: -2.82, max: -2.02}, ref: {dist: norm, loc: -2.42, scale: 0.00400}, proposal: 0.01333}
  EE_PolGalDust_Beta: {prior: {min: 1.11, max: 1.91}, ref: {dist: norm, loc: 1.51, scale: 0.00400}, proposal: 0.01333}
  TE_PolGalDust_Amp: {prior: {min: 0, max: 0.63}, ref: {dist: norm, loc: 0.12, scale: 0.00510}, proposal: 0.01700}
  TE_PolGalDust_Alpha: {prior: {min: -2.82, max: -2.02}, ref: {dist: norm, loc: -2.42, scale: 0.00400}, proposal: 0.01333}
  TE_PolGalDust_Beta: {prior: {min: 1.11, max: 1.91}, ref: {dist: norm, loc: 1.51, scale: 0.00400}, proposal: 0.01333}
  TT_GalCirrus_Amp: {prior: {min: 0, max: 6.68}, ref: {dist: norm, loc: 1.88, scale: 0.04800}, proposal: 0.16000}
  TT_GalCirrus_Alpha: {prior: {min: -3.03, max: -2.03}, ref: {dist: norm, loc: -2.53, scale: 0.00500}, proposal: 0.01667}
  TT_GalCirrus_Beta: {prior: {min: 1.28, max: 1.68}, ref: {dist: norm, loc: 1.48, scale: 0.00200}, proposal: 0.00667}
  TT_tSZ_Amp: {prior: {min: 0, max: 26.992}, ref: {dist: norm, loc: 3.2279, scale: 0.23764}, proposal: 0.79213}
  TT_kSZ_Amp: {prior: {min: 0, max: 50.169}, ref: {dist: norm, loc: 3.7287, scale: 0.46440}, proposal: 1.54800}
  Kappa: {prior: {min: -0.0045, max: 0.0045}, ref: {dist: norm, loc: 0.0, scale: 0.00004}, proposal: 0.00015}
  TT_tSZ_CIB_Corr_Amp: {prior: {min: -3.1619, max: 3.5221}, ref: {dist: norm, loc: 0.1801, scale: 0.03342}, proposal: 0.11140}
  Tcal90: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 1, scale: 0.0005}, proposal: 0.001}
  Tcal150: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 1, scale: 0.0005}, proposal: 0.001}
  Tcal220: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 1, scale: 0.0005}, proposal: 0.001}
  Ecal90: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 1, scale: 0.0005}, proposal: 0.001}
  Ecal150: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 1, scale: 0.0005}, proposal: 0.001}
  Ecal220: {prior: {min: 0.8, max: 1.2}, ref: {dist: norm, loc: 1, scale: 0.0005}, proposal: 0.001}
sampler:
  cobaya_dali.DALISampler:
output: chains/spt3g
