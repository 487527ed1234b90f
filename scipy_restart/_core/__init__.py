"""The types and the vector arithmetic that all folders share."""
