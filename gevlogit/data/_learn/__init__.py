"""What the fit's data teach: the alternatives, their groups, and the formula's factors."""
