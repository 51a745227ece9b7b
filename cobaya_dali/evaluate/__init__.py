"""Calling the model: workers, the cache and its store, and runs on an emulated theory."""
