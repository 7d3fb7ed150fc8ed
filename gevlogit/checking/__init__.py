"""How well fits predict: on held-out data, by cross-validation, and against each other."""
