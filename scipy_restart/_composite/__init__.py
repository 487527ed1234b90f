"""`prox.Composite`: what joins the data matrices to the terms."""
