"""A formula, from its text to the columns of a design.

In ``choice ~ np.log(cost) + brand:price | income`` there are two *parts*, the first has two
*terms*, and the second of those has two *factors*. patsy parses the terms and chooses the
contrasts. The factors are computed here and not by patsy, whose designs cannot be saved, are slow
on text, and have no derivatives.

- `_parse` splits the text, and `_rewrite` turns each factor's expression into code whose names
  have been resolved by `_names`.
- `_code` runs that code, on columns in the types of `_dtypes` and with the `_transforms`.
- `_factor` codes the result as numbers or levels, and differentiates it with `_taylor`.
- `_part` multiplies the factors into design columns, and `_cells` finds the cells that they read.
"""
