"""Quasi-Newton models of a Hessian, made from moves and their changes in the gradient."""
