"""A Monte Carlo run: its plan, its cost, and the driver that works through it."""
