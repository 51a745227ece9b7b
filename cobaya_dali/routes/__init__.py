"""From a Cobaya model to a surrogate, through its residuals or its theory products."""
