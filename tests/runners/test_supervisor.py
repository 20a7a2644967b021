"""Reading a program's output."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazygp_jax.runners.supervisor import Scanner
from lazygp_jax.storage.output import tail


def scanned(*blocks, pattern="RESULT=(.*)"):
    scanner = Scanner(pattern)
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


def test_a_logs_tail_is_what_a_terminal_showed(tmp_path):
    (log := tmp_path / "log").write_bytes(b"old\n" * 100 + b"\r1%\r\x1b[1m99%\r\n\xff\x07end")
    assert tail(log, 25).splitlines() == [
        "[the first 393 bytes are left out]",
        "old",
        "99%",
        "\ufffdend",
    ]
