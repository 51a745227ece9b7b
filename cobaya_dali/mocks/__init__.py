"""Mock data sets on a surrogate, their best fits, and the tests that they calibrate."""
