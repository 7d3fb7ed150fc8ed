"""How well fits predict: on held-out data, by cross-validation, and against each other.

Read the modules in this order, since each builds on the one before.

- `_evaluate` adds up one fit's figures over one table.
- `_cross_validate` makes the folds, and fits the model again without each.
- `_compare` checks that several fits are of the same choices, and sets their figures side by side.
"""
