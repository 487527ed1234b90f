"""`result.hess_inv`: the public class, its estimate from the run, and its measurement."""
