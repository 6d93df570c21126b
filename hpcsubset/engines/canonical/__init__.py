"""The weights at fixed quark number."""
