"""Speeds measured side by side, for `hpcsubset bench`."""
