"""The paper's loop, and the momentum, restart and step rules beside it."""
