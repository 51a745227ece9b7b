# Takes the place of camb, classy or your own theory, which need not be installed. It brings
# the theory's parameters, and answers what the likelihoods asked when the file was built.

# A surrogate that was built with `route: theory`.
file:

speed: 5000
