"""Spend evaluations to learn about f near a point: its noise, its units, the decrease left."""
