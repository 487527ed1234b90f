"""The problems, for the races and the tests alike. `catalogue.py` names and judges them."""
