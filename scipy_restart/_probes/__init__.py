"""Measurements that cost evaluations: scaling, noise, curvature and the Newton decrement."""
