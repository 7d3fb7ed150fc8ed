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

from gevlogit.data._formula._cells import rows_read, rows_to_learn_from
from gevlogit.data._formula._code import (
    ColumnReader,
    called_name,
    is_rowwise,
    some_rows,
)
from gevlogit.data._formula._dtypes import ColumnKind
from gevlogit.data._formula._factor import Expression, Factor, columns_of, factors_by_column
from gevlogit.data._formula._names import Coding, caller_names, names_in
from gevlogit.data._formula._parse import (
    Resolver,
    check_not_regressor,
    parse,
    parse_chooser_terms,
    read_sum,
    split_outside,
)
from gevlogit.data._formula._part import Part, refuse_pooled_terms, undefined_term
from gevlogit.data._formula._taylor import Taylor, value_of
from gevlogit.data._formula._transforms import TransformInput

__all__ = [
    "Coding",
    "ColumnKind",
    "ColumnReader",
    "Expression",
    "Factor",
    "Part",
    "Resolver",
    "Taylor",
    "TransformInput",
    "called_name",
    "caller_names",
    "check_not_regressor",
    "columns_of",
    "factors_by_column",
    "is_rowwise",
    "names_in",
    "parse",
    "parse_chooser_terms",
    "read_sum",
    "refuse_pooled_terms",
    "rows_read",
    "rows_to_learn_from",
    "some_rows",
    "split_outside",
    "undefined_term",
    "value_of",
]
