"""How well fits predict: on other data, beside each other, and by cross-validation."""
