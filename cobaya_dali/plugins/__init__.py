"""The Cobaya components, each beside its commented defaults."""
