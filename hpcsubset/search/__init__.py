"""The search for link fields of negative weight. See docs/internals/search.md."""
