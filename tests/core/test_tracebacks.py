import traceback

import pytest

from lazygp_jax.core import tracebacks


def ping(depth, message):
    if not depth:
        raise ValueError(message)
    pong(depth - 1, message)


def pong(depth, message):
    ping(depth, message)


def chain(length, depth, padding):
    last = None
    for i in range(length):
        try:
            ping(depth, f"cause {i}.{padding}")
        except ValueError as error:
            error.__cause__ = last
            last = error
    return "".join(traceback.format_exception(last))


@pytest.mark.parametrize("length", [1, 2, 8])
@pytest.mark.parametrize(
    ("depth", "padding"),
    [(100, ""), (0, "x" * 9000), (50, "\n a" * 9000)],
    ids=["deep", "wide", "both"],
)
def test_every_exception_of_a_chain_is_kept(length, depth, padding):
    whole = chain(length, depth, padding)
    kept = tracebacks.shortened(whole)
    assert len(kept) <= tracebacks.LONGEST < len(whole)
    assert all(f"ValueError: cause {i}." in kept for i in range(length))
    assert kept.count("raise ValueError") == length


def test_a_short_one_is_whole_and_an_endless_chain_keeps_its_ends():
    assert tracebacks.shortened(chain(3, 2, "")) == chain(3, 2, "")
    kept = tracebacks.shortened(chain(200, 2, ""))
    assert len(kept) <= tracebacks.LONGEST and "cause 0." in kept and "cause 199." in kept
