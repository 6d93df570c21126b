"""The job of `hpcsubset transition`: rounds of ordinary runs that close in on each peak."""
