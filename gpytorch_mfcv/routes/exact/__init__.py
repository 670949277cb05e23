"""The exact route: every fold from one factorisation, at the present hyperparameters."""
