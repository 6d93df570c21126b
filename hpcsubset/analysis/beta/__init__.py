"""Scans in beta: their runs pooled by reweighting, and the transition that they show."""
