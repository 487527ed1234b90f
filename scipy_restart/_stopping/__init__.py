"""The test: when a run stops, and why. `judge.py` has the rules, and the rest serves it."""
