"""Errors, tables and plots of finished or running chains."""
