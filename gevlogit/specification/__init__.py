"""Private: the parts of a model, before any fit: utility, tastes, nests, and their parameters.

The parameters:

    _parameter_blocks   the named blocks of the full vector, and the kinds of parameter
    _full_vector        joins the blocks that the parts declare, and applies ``fixed=``
    _parameters         which entries are free, fixed or implied, and their limits
    _constraints        reads ``constraints=``, which `_equations` solves
    _normalisation      the unit of utility: ``scale=`` and ``numeraire=``
    _naming             the coefficients' names, and the reading of names that users write

Utility:

    _design             the columns that the coefficients multiply
    _utility            a design at the points of the tastes, with any nonlinear terms
    _utility_gradient   the products with its gradient that the likelihood needs

How choosers and alternatives differ:

    _tastes             the interface of all tastes, and coefficients that everyone shares
    _random_tastes      random coefficients, each with a distribution from `_mixing`
    _integration_rules  the nodes that integrate over them
    _latent_classes     a few classes, each with tastes of its own
    _nesting            the nests, and which parameter each scale and weight is
"""
