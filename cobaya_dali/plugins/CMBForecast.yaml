# An exact mock CMB likelihood. Each multipole is a block of the spectra plus noise, and stands
# for (2l + 1) f_sky modes.

# The true value of every sampled parameter of the theory, as {name: value}.
fiducial:
# Any of tt, te, ee and bb. Without te, temperature and polarisation count as independent.
spectra: [tt, te, ee]
lensed: true
l_min: 2
l_max: 2500
# White noise in temperature, in muK arcmin.
noise: 0
# White noise in polarisation; by default sqrt(2) times `noise`.
noise_pol:
# The beam's full width at half maximum, in arcmin.
beam: 0
f_sky: 1
