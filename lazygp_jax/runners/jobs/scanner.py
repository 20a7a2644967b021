"""Finds results, steps, metrics and gradients in a program's output, in linear time.

Jobs import this on their own hosts, so it uses only the standard library.
"""

from __future__ import annotations

import contextlib
import re
import signal
from collections.abc import Iterator, Sequence
from typing import Any

from lazygp_jax.runners import numbering
from lazygp_jax.runners.jobs import printed
from lazygp_jax.runners.jobs.redraws import Redraws

_LONGEST_LINE = 2**17  # of a longer one, this much of each end is read
_SHORT_LINE = 1000
_LONGEST_VALUE = 200
_MOST_NAMES = 1000
_SECONDS_FOR_A_LINE = 0.25  # of CPU time

_METRIC = re.compile(r"RESULT:([^=\n]{1,200})=(.*)")
_GRADIENT = re.compile(r"GRAD:([^=\n]{1,200})=(.*)")
_STEP = re.compile(r"STEP=(.*)")
_COST = re.compile(r"COST=(.*)")
_TOTAL = re.compile(r"STEP=\d+/\d+")
# As from print(f"STEP={n}", f"RESULT={loss}").
_ON_ONE_LINE = re.compile(
    r"(STEP=[\d/]{1,31}|COST=[\d.e+-]{1,31})[,;]?[ \t]+(?=RESULT[=:]|COST=|STEP=)"
)
_INDENT = re.compile(r"[^\S\n]*")
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


def _required_text(pattern: re.Pattern) -> str:
    """Text that a matching line must hold, so that all other lines are skipped at C's speed."""
    try:
        from re import _parser  # type: ignore[attr-defined]

        items = _parser.parse(pattern.pattern)
        text = "".join(chr(code) if str(kind) == "LITERAL" else "\0" for kind, code in items)
    except (ImportError, AttributeError, TypeError):
        return ""
    return "" if pattern.flags & re.I or "\n" in text else max(text.split("\0"), key=len)


@contextlib.contextmanager
def _alarm() -> Iterator[None]:
    def interrupt(*_: Any) -> None:
        raise TimeoutError

    before = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGVTALRM, before)


def _cut(text: str | None) -> str:
    text = (text or "").strip()
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


class _Finder:
    """Matches a pattern at the starts of lines, and anywhere on a progress bar's line."""

    def __init__(self, pattern: re.Pattern) -> None:
        self._pattern, self._required = pattern, _required_text(pattern)
        self.too_slow = False

    def matches(self, text: str, flat: str) -> Iterator[re.Match]:
        """`flat` is `text` with \\n for each \\r. Both start with a break."""
        end = 0
        while end < len(flat) and (found := flat.find(self._required, end + 1)) >= 0:
            start, end = flat.rfind("\n", 0, found) + 1, flat.find("\n", found)
            end = len(flat) if end < 0 else end
            if match := self._in_time(flat, start, end, on_bar=text[start - 1] == "\r"):
                end = max(end, match.end() - 1)
                yield match

    def _in_time(self, flat: str, start: int, end: int, *, on_bar: bool) -> re.Match | None:
        # A user's pattern may backtrack without end. Once it has, it gets only a line's end.
        if self.too_slow:
            flat, start = flat[max(start, end - _LONGEST_VALUE) : end], 0
            end = len(flat)
            if self._required not in flat:
                return None
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS_FOR_A_LINE)
            match = self._in_line(flat, start, end, on_bar=on_bar)
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            return match
        except TimeoutError:
            if self.too_slow:
                return None
        self.too_slow = True
        return self._in_time(flat, start, end, on_bar=on_bar)

    def _in_line(self, flat: str, start: int, end: int, *, on_bar: bool) -> re.Match | None:
        indent = _INDENT.match(flat, start)
        assert indent is not None
        match = self._pattern.match(flat, start) or self._pattern.match(flat, indent.end())
        if on_bar:  # a bar leaves its line open, so what is printed next follows it directly
            rest = max(match.end() if match else start, end - _SHORT_LINE)
            later = [found for found in self._pattern.finditer(flat, rest, end) if found[0]]
            return later[-1] if later else match
        return match


class Scanner:
    """Reads streams of any size, a block at a time. The last value of each name wins.

    With `stepwise`, each result is also a step, as is each value of the metric `objective`.
    `steps` collects them as (step, text, metrics so far, total, cost), for the caller to take away.
    """

    def __init__(
        self,
        pattern: str,
        stepwise: bool = False,
        objective: str | None = None,
        earlier: Sequence[Sequence[float]] = (),
        has_checkpoint: bool = False,
    ) -> None:
        """`earlier` is the curve so far of a trial that is resumed."""
        self._earlier, self._has_checkpoint = earlier, has_checkpoint
        self._total: int | None = None
        self.cost: float | None = None
        self._redraws = Redraws()
        self._is_on_bar = self._is_overwritten = False  # the line of the present match
        self._result_finder = _Finder(re.compile(pattern, re.MULTILINE))
        self._finders = [
            (_Finder(_STEP), self._name_step) if stepwise else (_Finder(_TOTAL), self._miss_total),
            (_Finder(_COST), self._take_cost),
            (_Finder(_METRIC), self._take_metric),
            (_Finder(_GRADIENT), self._take_gradient),
            (self._result_finder, self._take_result),
        ]
        self.is_stepwise, self._objective = stepwise, objective
        self._unfinished: dict[int, bytes] = {}  # each starts with the break that came before it
        self._step, self._step_kind = 0, ""
        self._named_step: int | None = None
        self._result_came_first = self._cost_came_late = self._cost_is_unused = False
        self._any_step_named = False
        self._leading: set[str] = set()  # the metrics that a step prints before its result
        self.result: str | None = None
        self.n_results = 0
        self.metrics: dict[str, str] = {}
        self.gradients: dict[str, str] = {}
        self.steps: list[tuple[int, str, dict[str, str], int | None, float | None]] = []
        self.last_lines: dict[int, str] = {}
        self.warnings: dict[str, str] = {}  # the first of each kind

    def feed(self, stream: int, block: bytes) -> None:
        data = self._unfinished.get(stream, b"\n") + block
        cut = max(data.rfind(b"\n"), data.rfind(b"\r"))
        rest = data[cut:]
        if len(rest) > 2 * _LONGEST_LINE:
            rest = rest[:_LONGEST_LINE] + rest[-_LONGEST_LINE:]
        self._unfinished[stream] = rest
        self._scan(stream, data[:cut], chr(rest[0]))

    def close(self) -> None:
        for stream in list(self._unfinished):
            self.feed(stream, b"\n")
        if self._result_finder.too_slow:
            self.warnings["slow"] = (
                f"result_regex took too long on a line, so from then on only the last "
                f"{_LONGEST_VALUE} characters of each were read; simplify it"
            )
        if self._result_came_first and self._named_step is not None:
            self.warnings["order"] = "a STEP line names the result after it; print it first"
        if self._cost_came_late and self._cost_is_unused:
            self.warnings["late"] = "a COST line belongs to the result after it; print it first"

    def _scan(self, stream: int, lines: bytes, last_break: str) -> None:
        text = lines.decode(errors="replace")
        if "\x1b" in text:
            text = _COLOURS.sub("", text)
        if "COST=" in text or (self.is_stepwise and "STEP=" in text):
            text = _ON_ONE_LINE.sub(r"\1\n", text)
        flat, text = text.replace("\r", "\n"), text + last_break
        with _alarm():
            found = [
                (m, take) for finder, take in self._finders for m in finder.matches(text, flat)
            ]
        # A match on a cut line has lost its place, and counts as the last.
        found.sort(key=lambda item: item[0].start() if item[0].string is flat else len(flat))
        for match, take in found:
            self._is_on_bar = text[flat.rfind("\n", 0, match.start() + 1)] == "\r"
            after = text[match.end() : match.end() + 2]
            self._is_overwritten = after.startswith("\r") and after != "\r\n"
            take(match)
        if last := flat.rstrip().rpartition("\n")[2].strip():
            self.last_lines[stream] = last[:200]

    def _take_result(self, match: re.Match) -> None:
        text = _cut(match[1])
        self.n_results += 1
        # A RESULT= line that stays on the screen was printed behind a bar, and is no part of it.
        is_drawn = self._is_on_bar and (self._is_overwritten or not match[0].startswith("RESULT="))
        is_repeat = self.is_stepwise and self._redraws.is_repeat(text, is_drawn=is_drawn)
        if not (is_repeat and is_drawn):
            self.result = text
            if not is_repeat or self._named_step is not None:
                self._take_step("RESULT", text)

    def _take_metric(self, match: re.Match) -> None:
        name = match[1].strip()
        self.n_results += 1
        if name in self.metrics or len(self.metrics) < _MOST_NAMES:
            self.metrics[name] = _cut(match[2])
        if name == self._objective:
            self._take_step("metric", _cut(match[2]))
        elif not self._step and len(self._leading) < _MOST_NAMES:
            self._leading.add(name)
        elif self.steps and name not in self._leading and name in self.metrics:
            self.steps[-1][2][name] = self.metrics[name]

    def _take_gradient(self, match: re.Match) -> None:
        name = match[1].strip()
        if name in self.gradients or len(self.gradients) < _MOST_NAMES:
            self.gradients[name] = _cut(match[2])

    def _name_step(self, match: re.Match) -> None:
        if not self._any_step_named:
            self._any_step_named, self._result_came_first = True, self._step > 0
        form = r"(?:(\d{1,15})(?:\.0*)?)? *(?:/ *0*([1-9]\d{0,14})(?:\.0*)?)?"
        if (text := _cut(match[1])) and (numbers := re.fullmatch(form, text)):
            self._named_step = int(numbers[1]) if numbers[1] else None
            self._total = int(numbers[2]) if numbers[2] else self._total
        else:
            self.warnings.setdefault("step", f"STEP={text} was ignored: it is not a whole number")

    def _miss_total(self, match: re.Match) -> None:
        self.warnings["total"] = "its STEP lines were ignored: set max_steps to keep curves"

    def _take_cost(self, match: re.Match) -> None:
        with contextlib.suppress(ValueError):
            if 0 <= (cost := printed.number(match[1])) < float("inf"):
                self._cost_came_late |= self.cost is None and self._step > 0
                self.cost, self._cost_is_unused = cost, True
                return
        self.warnings.setdefault("cost", f"COST={_cut(match[1])} was ignored: it is not a cost")

    def _take_step(self, kind: str, text: str) -> None:
        self._step_kind = self._step_kind or kind  # a program may print its result both ways
        if not self.is_stepwise or kind != self._step_kind:
            return
        if self._earlier and self._named_step is None:
            with contextlib.suppress(ValueError):
                value, known = printed.number(text), self._has_checkpoint
                self._named_step = numbering.first_step(self._earlier, value, has_checkpoint=known)
        self._earlier = ()
        self._step = self._step + 1 if self._named_step is None else self._named_step
        self._named_step, self._cost_is_unused = None, False
        try:
            printed.number(text)
        except ValueError as error:
            self.warnings.setdefault("text", f"step {self._step} was left out: {error}")
            return
        if self._step:
            self.steps.append((self._step, text, dict(self.metrics), self._total, self.cost))
        else:
            self.warnings["zero"] = "steps count from 1, so the curve leaves out STEP=0"
