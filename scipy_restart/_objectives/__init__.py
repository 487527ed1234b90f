"""Objectives whose structure the solver can use, and how their matrices are held."""
