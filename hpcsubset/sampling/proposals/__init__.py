"""The moves of the links that a chain can propose."""
