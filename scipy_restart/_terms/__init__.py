"""One file for each kind of term: its public class, and what the solver may ask of it."""
