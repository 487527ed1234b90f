"""Races by the clock, each as a ratio to peers in the same run."""
