"""A formula: its text is parsed into parts, whose factors are computed from a table's columns."""

from gevlogit.data._formula._among import Among
from gevlogit.data._formula._code import Columns, is_rowwise, some_rows
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import caller_names
from gevlogit.data._formula._nonlinear import Expression
from gevlogit.data._formula._parse import (
    Resolver,
    check_not_regressor,
    parse,
    parse_chooser_terms,
    read_sum,
    split_outside,
)
from gevlogit.data._formula._part import Part, refuse_pooled_terms, undefined_term
from gevlogit.data._formula._switches import rows_read, rows_taught
from gevlogit.data._formula._taylor import Taylor, value_of

__all__ = [
    "Among",
    "Columns",
    "Expression",
    "Factor",
    "Part",
    "Resolver",
    "Taylor",
    "caller_names",
    "check_not_regressor",
    "is_rowwise",
    "parse",
    "parse_chooser_terms",
    "read_sum",
    "refuse_pooled_terms",
    "rows_read",
    "rows_taught",
    "some_rows",
    "split_outside",
    "undefined_term",
    "value_of",
]
