"""From fitted modes to a surrogate, a chain and the other findings."""
