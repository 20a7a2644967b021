"""Reading a program's output."""

import math
import re
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lazygp_jax.runners.jobs import printed
from lazygp_jax.runners.jobs.scanner import Scanner
from lazygp_jax.storage.output import tail


def scanned(*blocks, pattern="RESULT=(.*)", **options):
    scanner = Scanner(pattern, **options)
    for block in blocks:
        scanner.feed(*(block if isinstance(block, tuple) else (1, block)))
    scanner.close()
    return scanner


@pytest.mark.parametrize(
    ("blocks", "result"),
    [
        ([b"RESULT=1\nRESULT=2\nbye\n"], "2"),
        ([b"RES", b"ULT=1", b"2"], "12"),
        ([b"RESULT=1\r\nBEST_RESULT=2\r\n+ echo RESULT=3\r\n"], "1"),
        ([b"\r 10%\r100%|###|RESULT=1\n"], "1"),
        ([b"RESULT=", (2, b"a warning without an end"), b"1\n"], "1"),
        ([b"\xff\xfe\0\n  \x1b[1;32mRESULT=1\x1b[0m\n\xc3"], "1"),
        ([b"x" * 10**6, b"RESULT=1\n"], None),
        ([b""], None),
    ],
)
def test_the_last_match_at_a_line_start_wins(blocks, result):
    assert scanned(*blocks).result == result


@given(st.lists(st.sampled_from(["RESULT=", "1", "2", "\n", "x", "é"])), st.integers(1, 9))
def test_block_boundaries_do_not_matter(pieces, size):
    text = "".join(pieces)
    matches = [m[1] for line in text.split("\n") if (m := re.match("RESULT=(.*)", line))]
    data = text.encode()
    found = scanned(*(data[i : i + size] for i in range(0, len(data), size))).result
    assert found == (matches[-1] if matches else None)


def test_patterns_can_use_anchors_and_gradients_are_kept_by_name():
    found = scanned(b"GRAD:a b=1\nGRAD:c=2\nGRAD:a b=3\nval acc 0.9\r\n", pattern=r"^.*acc (\S+)$")
    assert (found.result, found.gradients) == ("0.9", {"a b": "3", "c": "2"})


@pytest.mark.parametrize("start", [b"\n", b"\r"])
@pytest.mark.parametrize("pattern", [".*acc=(.*)", r"(?i).*ACC=(\S+)", r".*a.*a.*acc=(\S+)$"])
def test_long_lines_cannot_stall_the_reader(pattern, start):
    lines = [start + b"acc= " + b"a" * 100_000 + b"!  "] * 100 + [
        start + b"a" * 10**5 + b" acc=0.5"
    ]
    before = time.process_time()
    assert scanned(*lines, pattern=pattern).result == "0.5"
    assert time.process_time() - before < 30  # quadratic time would take hours


@pytest.mark.parametrize(
    ("output", "steps", "warning"),
    [
        ("RESULT=5 RESULT=4", [(1, "5"), (2, "4")], None),
        ("STEP=10 RESULT=5 RESULT=4 STEP=3 RESULT=6", [(10, "5"), (11, "4"), (3, "6")], None),
        ("STEP=7\tRESULT=5", [(7, "5")], None),
        ("RESULT:size=1 RESULT:loss=5 RESULT=5 RESULT:loss=4", [(1, "5"), (2, "4")], None),
        ("STEP=0 RESULT=9 STEP=1 RESULT=5", [(1, "5")], "count from 1"),
        ("STEP=one RESULT=5", [(1, "5")], "not a whole number"),
        ("RESULT=5 STEP=10", [(1, "5")], "print it first"),
    ],
)
def test_steps(output, steps, warning):
    found = scanned(output.replace(" ", "\n").encode(), stepwise=True, objective="loss")
    assert [step[:2] for step in found.steps] == steps
    assert [warning in text for text in found.warnings.values()] == [True] * bool(warning)


FORMS = [
    "{}",
    " tensor({})",
    "tensor({}, device='cuda:0', grad_fn=<NllLossBackward0>)",
    "tensor([[{}]], dtype=torch.float64)",
    "np.float64({})",
    "array([{}], dtype=float32)",
    "Array({}, dtype=float32, weak_type=True)",
    "[{}]",
    "tf.Tensor({}, shape=(), dtype=float32)",
    "<tf.Tensor: shape=(), dtype=float32, numpy={}>",
    "Decimal('{}')",
]


@settings(max_examples=200)
@given(st.floats(), st.sampled_from(FORMS), st.sampled_from(["{!r}", "{:.4e}", "{:#.0f}"]))
def test_a_printed_number_is_read_back(value, form, style):
    text = style.format(value if not 1e90 < abs(value) < math.inf else 1e90)
    read = printed.number(scanned(f"RESULT={form.format(text)}".encode()).result)
    assert repr(read) == repr(float(text))


def test_what_real_libraries_print():
    torch, np = pytest.importorskip("torch"), pytest.importorskip("numpy")
    tensors = [torch.tensor(0.93), torch.tensor([0.93], requires_grad=True) * 1]
    for value in [*tensors, np.float64(0.93), np.float32(0.93), np.array([0.93])]:
        assert printed.number(repr(value)) == printed.number(str(value)) == 0.93


@pytest.mark.parametrize(
    "text", ["tensor([1, 2])", "[1 2]", "0,93", "93%", "max(1)", "tensor(1, 2)", "", "9" * 300]
)
def test_what_is_not_one_number_is_never_guessed_at(text):
    with pytest.raises(ValueError, match="is not a number"):
        printed.number(scanned(f"RESULT={text}".encode()).result)


PIECES = b"RESULT= RESULT: GRAD: STEP= = tensor( ) [ ] 1 . e - , nan \n \r \xff \0 \x1b[".split(
    b" "
)


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(PIECES) | st.binary(max_size=3)).map(b"".join)))
def test_any_output_gives_a_number_or_a_named_error(blocks):
    found = scanned(*blocks, stepwise=True)
    assert all(step >= 1 for step, _, _ in found.steps)
    for text in [found.result or "", *found.metrics.values(), *found.gradients.values()]:
        try:
            assert isinstance(printed.number(text), float)
        except ValueError as error:
            assert "is not a number" in str(error)


def test_a_logs_tail_is_what_a_terminal_showed(tmp_path):
    (log := tmp_path / "log").write_bytes(b"old\n" * 100 + b"\r1%\r\x1b[1m99%\r\n\xff\x07end")
    assert tail(log, 25).splitlines() == [
        "[the first 393 bytes are left out]",
        "old",
        "99%",
        "\ufffdend",
    ]
