"""The steps of the loop: where the fit is in doubt, where to call, and when to stop."""
