"""Derivatives by finite differences that stay inside the bounds."""
