"""The estimators for scikit-learn. Only `scipy_restart.estimators` imports them."""
