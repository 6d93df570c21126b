"""The search for link fields of negative weight. See docs/search.md."""
