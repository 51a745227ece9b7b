"""Where to call a model and how to fit its answers. Sees a plain callable, never Cobaya."""
