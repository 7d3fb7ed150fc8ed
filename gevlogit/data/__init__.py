"""Turn a user's table and formula into checked blocks of arrays.

A table is read in four steps, and each has a class:

1. `Schema` says how to read it: the columns' roles, the formula, and what the fit's data taught.
2. `Rows` picks the rows that count: those on offer, in the cases with no missing value.
3. `Sample` puts those rows in a grid of alternatives by cases, and finds what was chosen.
4. `Block` holds the regressors and the choices of a batch of cases, as the likelihood takes them.

`_read` is the way in. It returns a `Dataset`, which takes those steps for each partition of the
table, and `_learn` completes the schema from the fit's own. `_formula` and `_response` read the two
sides of the formula, and `_dask` cuts a Dask DataFrame into partitions of whole cases. Beneath them
all, `_table`, `_values`, `_labels` and `_ids` say what a column holds.

Only what the user declared decides how a table is read. One that is ambiguous is refused.
"""
