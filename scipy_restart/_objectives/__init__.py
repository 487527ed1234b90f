"""Oracles for f: the user's own function, and objectives whose structure the solver can use."""
