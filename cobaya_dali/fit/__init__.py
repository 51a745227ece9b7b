"""From calls to terms: regression, model selection and the fitters."""
