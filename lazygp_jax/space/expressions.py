"""Constraints such as "width % heads == 0": parsed into a tree, and never run as code.

They mean what they mean in Python, except that rounding errors are forgiven, so that 0.1 + 0.2
is 0.3. A name that Python could not spell goes in backticks, as in
"`model.width` <= 512". A tree is one of these tuples:

    ("name", name)
    ("value", constant)                a number, a str, True, False or None
    ("neg", operand), ("not", operand)
    (operator, left, right)            operator is a key of ARITHMETIC or COMPARISONS
    ("and", *operands), ("or", *operands)

A chain such as a < b < c becomes an "and" of comparisons.
"""

from __future__ import annotations

import ast
import difflib
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from lazygp_jax.space.parameters import plain

Tree = tuple[Any, ...]

LONGEST, DEEPEST = 2000, 100
ROUNDING = 1e-12  # floats that differ by this share of their size are equal
_MOST_BITS = 1024  # of a whole number, which then still fits a float

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": operator.pow,
}
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_NODES = "Add Sub Mult Div FloorDiv Mod Pow Lt LtE Gt GtE Eq NotEq"
_SYMBOLS = dict(zip(_NODES.split(), [*ARITHMETIC, *COMPARISONS], strict=True))
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_QUOTED = re.compile(rb"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]+`|[#\n\r]""", re.DOTALL)
_ALLOWED = "Use only names, numbers, quoted choices, + - * / // % **, comparisons, and, or, not"
_HINTS = {
    ast.Attribute: "Put a name that has a dot in backticks, as in `model.width`",
    ast.Compare: "Compare with < <= > >= == !=, and join alternatives with or",
}


@dataclass(frozen=True)
class Expression:
    """A condition over parameters and metrics. `parse` makes one."""

    text: str
    names: frozenset[str]
    tree: Tree

    def holds(self, values: Mapping[str, Any]) -> bool:
        """True if a name is absent, as an inactive parameter is.

        False where it has no value, as after a division by zero.
        """
        if not all(name in values for name in self.names):
            return True
        try:
            return bool(_evaluate(self.tree, values))
        except (ArithmeticError, TypeError):
            return False

    def margin(self, values: Mapping[str, Any]) -> float:
        """At most 0 exactly where it holds. It grows with the violation, in the sides' units."""
        if not all(name in values for name in self.names):
            return 0.0
        margin = _margin(self.tree, values, wanted=True)
        return min(0.0, margin) if self.holds(values) else max(math.ulp(1.0), margin)

    def check_choices(self, choices: Mapping[str, tuple]) -> None:
        """Refuse a use of these parameters that can only be a slip, such as a misspelt choice."""
        for kind, *operands in _subtrees(self.tree):
            if kind not in ARITHMETIC and kind not in COMPARISONS:
                continue
            for (form, name, *_), other in (operands, operands[::-1]):
                if form != "name" or name not in choices:
                    continue
                if problem := _misuse(kind, name, choices, other):
                    raise ValueError(f"In the constraint {self.text!r}, {problem}.")


def _misuse(kind: str, name: str, choices: Mapping[str, tuple], other: Tree) -> str | None:
    own = choices[name]
    if kind not in ("==", "!="):
        numeric = any(isinstance(choice, int | float) for choice in own)
        return None if numeric else f"{name} is not a number, so compare it with == or !="
    if other[0] == "name" and other[1] in own and other[1] not in choices:
        return f"the choice {other[1]} needs quotes: {other[1]!r}"
    if other[0] == "value" and other[1] not in own:
        close = difflib.get_close_matches(str(other[1]), [c for c in own if isinstance(c, str)], 1)
        hint = f"did you mean {close[0]!r}" if close else f"they are {list(own)}"
        return f"{other[1]!r} is not among the choices of {name} ({hint})"
    return None


def _subtrees(tree: Tree) -> Iterator[Tree]:
    yield tree
    if tree[0] not in ("name", "value"):
        for operand in tree[1:]:
            yield from _subtrees(operand)


def _calculate(symbol: str, left: Any, right: Any) -> Any:
    if isinstance(left, str) or isinstance(right, str):
        raise TypeError("text has no arithmetic")
    whole = isinstance(left, int) and isinstance(right, int)
    if symbol == "**" and whole and max(abs(left).bit_length() - 1, 0) * right > _MOST_BITS:
        raise OverflowError
    result = ARITHMETIC[symbol](left, right)
    if isinstance(result, complex):
        raise ArithmeticError
    if isinstance(result, int) and result.bit_length() >= _MOST_BITS:
        raise OverflowError
    if whole or not math.isfinite(result):
        return result
    if symbol in ("+", "-") and abs(result) <= ROUNDING * abs(left):
        return 0.0
    if symbol in ("//", "%") and math.isfinite(ratio := left / right):
        is_multiple = math.isclose(ratio, round(ratio), rel_tol=ROUNDING)
        return float(round(ratio) * (symbol == "//")) if is_multiple else result
    return result


def _compare(symbol: str, left: Any, right: Any) -> bool:
    sides = {type(left), type(right)}
    if float in sides and sides <= {int, float} and math.isclose(left, right, rel_tol=ROUNDING):
        left = right
    return COMPARISONS[symbol](left, right)


def _evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    kind, first, *rest = tree
    if kind in ("name", "value"):
        return plain(values[first]) if kind == "name" else first
    result = _evaluate(first, values)
    if kind in ("neg", "not"):
        return -result if kind == "neg" else not result
    if kind in ("and", "or"):
        for operand in rest:
            if bool(result) == (kind == "or"):
                break
            result = _evaluate(operand, values)
        return result
    right = _evaluate(rest[0], values)
    return (_compare if kind in COMPARISONS else _calculate)(kind, result, right)


def _margin(tree: Tree, values: Mapping[str, Any], *, wanted: bool) -> float:
    """How far the tree is from having the truth `wanted`. Without a distance, it is 1 or -1."""
    kind, *operands = tree
    if kind == "not":
        return _margin(operands[0], values, wanted=not wanted)
    if kind in ("and", "or"):
        margins = [_margin(operand, values, wanted=wanted) for operand in operands]
        return max(margins) if (kind == "and") == wanted else min(margins)
    try:
        fallback = -1.0 if bool(_evaluate(tree, values)) == wanted else 1.0
    except (ArithmeticError, TypeError):
        return 1.0
    symbol = kind if wanted else _OPPOSITES.get(kind)
    if symbol not in COMPARISONS or symbol == "!=":
        return fallback
    try:
        gap = float(_evaluate(operands[0], values) - _evaluate(operands[1], values))
    except (ArithmeticError, TypeError):
        return fallback
    if not math.isfinite(gap):
        return fallback
    return abs(gap) if symbol == "==" else gap if symbol in ("<", "<=") else -gap


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._source = text, text.encode(errors="replace")

    def _refusal(self, problem: str, start: int = 0, end: int | None = None) -> ValueError:
        before, part = (
            piece.decode(errors="replace")
            for piece in (self._source[:start], self._source[start:end])
        )
        return ValueError(
            f"In the constraint {self._text!r:.200}, {part!r:.80} at character {len(before) + 1} "
            f"{problem}."
        )

    def _refusal_of(self, node: ast.expr, problem: str) -> ValueError:
        return self._refusal(problem, node.col_offset, node.end_col_offset)

    def _masked(self, match: re.Match) -> bytes:
        """What Python is to see. It has the same length, so positions stay good."""
        if match[0] == b"#":
            raise self._refusal(f"is not allowed. {_ALLOWED}", match.start())
        if match[0].startswith(b"`"):
            return b" " + b"_" * (len(match[0]) - 2) + b" "
        return b" " if match[0].isspace() else match[0]

    def tree(self) -> Tree:
        masked = _QUOTED.sub(self._masked, self._source)
        indent = len(masked) - len(masked.lstrip())
        try:
            with warnings.catch_warnings(action="ignore"):
                root = ast.parse(masked[indent:].decode(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            start = indent + (getattr(error, "offset", None) or len(masked) + 1) - 1
            problem = f"cannot be read. {_ALLOWED}; equality is ==, and odd names go in backticks"
            raise self._refusal(problem, max(0, min(start, len(masked) - 1))) from None
        for node in ast.walk(root):
            if isinstance(node, ast.expr) and node.end_col_offset is not None:
                node.col_offset += indent
                node.end_col_offset += indent
        tree = self._convert(root, 0)
        if tree[0] not in (*COMPARISONS, "and", "or", "not"):
            raise self._refusal("is not a condition. Compare it with something, as in x <= 20")
        return tree

    def _convert(self, node: ast.expr, depth: int) -> Tree:
        if depth > DEEPEST:
            raise self._refusal_of(node, f"is nested more than {DEEPEST} deep")

        def below(*nodes: ast.expr) -> list[Tree]:
            return [self._convert(child, depth + 1) for child in nodes]

        match node:
            case ast.Name(col_offset=start, end_col_offset=end):
                return ("name", self._source[start:end].decode())
            case ast.Constant(value=None | str() | int() | float() as value):
                if isinstance(value, int | float) and not abs(value) < 2 ** (_MOST_BITS - 1):
                    raise self._refusal_of(node, "is too large")
                return ("value", value)
            case ast.BoolOp(op=op, values=operands):
                return ("and" if isinstance(op, ast.And) else "or", *below(*operands))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ("not", *below(operand))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._arithmetic(node, "neg", *below(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._arithmetic(node, "+", ("value", 0), *below(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op).__name__ in _SYMBOLS:
                return self._arithmetic(node, _SYMBOLS[type(op).__name__], *below(left, right))
            case ast.Compare(ops=ops) if all(type(op).__name__ in _SYMBOLS for op in ops):
                sides = below(node.left, *node.comparators)
                # A chain uses its middle twice, so chains within chains would double at each level.
                if any(part[0] in COMPARISONS for side in sides[1:-1] for part in _subtrees(side)):
                    raise self._refusal_of(
                        node, "has a comparison inside a chain. Split it with and"
                    )
                symbols = [_SYMBOLS[type(op).__name__] for op in ops]
                pairs = list(zip(symbols, sides, sides[1:], strict=False))
                return pairs[0] if len(pairs) == 1 else ("and", *pairs)
        raise self._refusal_of(node, f"is not allowed. {_HINTS.get(type(node), _ALLOWED)}")

    def _arithmetic(self, node: ast.expr, *tree: Any) -> Tree:
        """Constants are worked out now, so that 9**9**9 is refused at once."""
        constants = [operand[1] for operand in tree[1:] if operand[0] == "value"]
        if not all(isinstance(constant, int | float) for constant in constants):
            raise self._refusal_of(node, "does arithmetic on what is not a number")
        if len(constants) < len(tree) - 1:
            return tree
        try:
            return ("value", _evaluate(tree, {}))
        except OverflowError:
            raise self._refusal_of(node, "is too large") from None
        except ArithmeticError:
            raise self._refusal_of(node, "has no real value") from None


def parse(text: str) -> Expression:
    """Raises a ValueError that points to whatever is not allowed."""
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"A constraint is text such as 'latency <= 20', not {text!r:.200}.")
    if len(text) > LONGEST:
        raise ValueError(
            f"The constraint {text!r:.80}... has over {LONGEST} characters. Split it into several."
        )
    tree = _Parser(text.strip()).tree()
    names = frozenset(part[1] for part in _subtrees(tree) if part[0] == "name")
    if not names:
        raise ValueError(f"The constraint {text!r:.200} names no parameter and no metric.")
    return Expression(text.strip(), names, tree)
