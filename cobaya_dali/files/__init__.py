"""Reading and writing files: what users saved, and what the package saves."""
