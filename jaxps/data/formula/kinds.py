"""Whether an expression gives dates, which are numbers of days like any others once evaluated."""

import ast

from jaxps.data.formula.expressions import called, column_name
from jaxps.data.reading.frames import Frame

_MAKING_DATES = ("as_Date", "dmy", "mdy")
_OF_PRESENCE = ("is_na", "isna", "isnull", "isnan", "notna", "notnull", "isfinite", "between")


def is_date(node: ast.AST, frame: Frame) -> bool:
    """A date stays one through any function, until another date or a column is subtracted."""
    if name := column_name(node):
        return frame.holds_dates(name)
    if called(node) in _MAKING_DATES:
        return True
    if isinstance(node, ast.Compare) or called(node) in _OF_PRESENCE:
        return False
    if isinstance(node, ast.Attribute) and node.attr == "dt":
        return False
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub | ast.Mod):
        varies = any(map(column_name, ast.walk(node.right))) or is_date(node.right, frame)
        return not varies and isinstance(node.op, ast.Sub) and is_date(node.left, frame)
    if called(node) == "sub":
        return False
    return any(is_date(child, frame) for child in ast.iter_child_nodes(node))
