"""Problems, and races on them. `python -m benchmarks` lists what can be run."""
