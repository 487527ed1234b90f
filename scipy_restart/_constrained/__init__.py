"""General constraints: steps on their linearisation, and a Lagrangian for the one test."""
