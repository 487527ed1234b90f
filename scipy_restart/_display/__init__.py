"""Progress, plots and the problems of the demonstration."""
