"""The public models, which read the user's options. Their home is the top level of the package.

In the order in which to read them:

- `_mnlogit`: the multinomial logit, whose ``from_formula`` documents every model's options.
- `_base`: the steps from a formula and a table to a `Model`, and ``fit``. `_options` and `_specify`
  check the common options and the formula on the way.
- `_nested`, `_cross_nested` and `_ogev`: models that differ from the logit in their nests.
- `_mixed` and `_latent_class`: models that differ from it in their tastes, and may have nests too.
- `_selection`: the model of an outcome that follows a choice.
"""
