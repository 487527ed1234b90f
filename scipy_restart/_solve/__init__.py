"""The one driver: who takes the steps, when they stop, and what is reported."""
