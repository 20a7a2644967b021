"""The parser of constraints, held to Python's own results."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from lazygp_jax.space.expressions import parse


def joined(parts, symbols):
    forms = st.sampled_from(["{} {} {}", "({} {} {})"])
    return st.builds(str.format, forms, parts, st.sampled_from(symbols.split()), parts)


ATOMS = st.sampled_from(["a", "b", "c", "a", "0", "2", "3", "0.5", "1e-3", "1_0", "True"])
NUMBERS = st.recursive(
    ATOMS | st.builds("({} ** {})".format, ATOMS, st.sampled_from(["2", "-1", "0.5", "b"])),
    lambda inner: joined(inner, "+ - * / // %") | inner.map("-{}".format) | inner.map("+{}".format),
    max_leaves=5,
)
COMPARED = (
    joined(NUMBERS, "< <= > >= == !=")
    | st.builds("{} < {} <= {}".format, NUMBERS, NUMBERS, NUMBERS)
    | st.sampled_from(["s == 'sgd'", 's != "a#`b`"', "None == s", "(a > 0) + (b > 0) <= 1"])
)
CONDITIONS = st.recursive(
    COMPARED, lambda inner: joined(inner, "and or") | inner.map("not {}".format), max_leaves=4
)
VALUES = st.fixed_dictionaries(
    {
        "a": st.integers(-9, 9) | st.floats(-9, 9),
        "b": st.integers(-4, 4),
        "c": st.floats(-9, 9) | st.sampled_from([math.inf, math.nan, False]),
        "s": st.sampled_from(["sgd", "a#`b`", None]),
    }
)


@settings(max_examples=500)
@given(CONDITIONS, VALUES)
def test_a_valid_expression_means_what_it_means_in_python(text, values):
    text = f"({text}) and b == b"
    assume("** 0.5" not in text or not any(values[name] < 0 for name in "abc"))  # no complex roots
    try:
        expected = bool(eval(text, {}, values))
    except ArithmeticError:
        expected = False
    try:
        expression = parse(text)
    except ValueError as error:
        assert "has no real value" in str(error)  # a constant such as 2 / 0
        return
    assert expression.holds(values) is expected
    assert (expression.margin(values) <= 0) is expected


PIECES = (
    "a 9 1e999 ** ( ) [ ] { } < == = , . : ; ' \" ` \\ # \n \0 é \ud800 - not or if in lambda f"
)


@settings(max_examples=500)
@given(st.lists(st.sampled_from([*PIECES.split(" "), " "])).map("".join) | st.text(), VALUES)
def test_all_else_is_refused_cleanly(text, values):
    for candidate in (text, f"a < {text}"):
        try:
            expression = parse(candidate)
        except ValueError as error:
            assert "constraint" in str(error)
        else:
            assert expression.holds(values) == (expression.margin(values) <= 0)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a < __import__('os').system('true')", "at character 5 is not allowed"),
        ("é < a.__class__", "'a.__class__' at character 5 is not allowed.*backticks"),
        ("a[0] < 1", r"'a\[0\]'"),
        ("a in (1, 2)", "with or"),
        ("a is None", "not allowed"),
        ("a & b == 1", "'a & b'"),
        ("(a := 1) < 2", "not allowed"),
        ("f'{a}' == a", "not allowed"),
        ("a < 1j", "'1j'"),
        ("a < 1 # b", "'# b'"),
        ("a = 1", "'= 1' at character 3 cannot be read"),
        ("a < 9**9**9", "'9[*][*]9[*][*]9' at character 5 is too large"),
        ("9**9**9", "too large"),
        ("a < 1e999", "too large"),
        ("a == 'x' * 10**9", "not a number"),
        ("a < 1 / 0", "no real value"),
        ("a + b", "not a condition"),
        ("1 < 2", "names no parameter"),
        ("-" * 1500 + "a < 1", "nested|cannot be read"),
        ("(" * 900 + "a" + ")" * 900, "cannot be read"),
        ("0 < (" * 90 + "a" + ") < 1" * 90, "inside a chain"),
        ("a < 1 or " * 10**5, "over 2000 characters"),
        (None, "is text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_points_to_the_fault(text, said):
    with pytest.raises(ValueError, match=said):
        parse(text)


@pytest.mark.parametrize(
    ("text", "values", "margin"),
    [
        ("latency <= 20", {"latency": np.float32(23)}, 3),
        ("latency <= 20", {"latency": 15}, -5),
        ("not accuracy < 0.75", {"accuracy": 0.25}, 0.5),
        ("1 <= a <= 3", {"a": 7}, 4),
        ("a < 1 or b > 9", {"a": 4, "b": 7}, 2),
        ("`model.width` % `lambda` == 0", {"model.width": 10, "lambda": 4}, 2),
        ("µ == 'sgd'", {"µ": "adam"}, 1),
        ("momentum < lr", {"lr": 0}, 0),
        ("a ** a ** a ** a > 0", {"a": 9}, 1),
        ("a * b == 0", {"a": "text", "b": 10**12}, 1),
        ("a ** 0.5 != 1", {"a": -1}, 1),
    ],
)
def test_margins(text, values, margin):
    expression = parse(text)
    assert expression.margin(values) == margin and expression.holds(values) == (margin <= 0)


def test_an_expression_is_a_plain_value():
    expression = parse(" -a < 2 * 3\n and b ")
    assert expression.tree == ("and", ("<", ("neg", ("name", "a")), ("value", 6)), ("name", "b"))
    assert expression.names == {"a", "b"}
    assert {pickle.loads(pickle.dumps(expression))} == {expression}


@pytest.mark.parametrize(
    ("text", "said"),
    [("opt == 'adm'", "mean 'adam'"), ("sgd != opt", "needs quotes"), ("opt > 1", "not a number")],
)
def test_slips_with_choices_are_named(text, said):
    choices = {"opt": ("adam", "sgd"), "n": (None, 2)}
    parse("opt == 'sgd' or n == None or n * 2 < 5").check_choices(choices)
    with pytest.raises(ValueError, match=said):
        parse(text).check_choices(choices)
