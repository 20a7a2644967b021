"""Runs a config's tuners on its tasks, and looks up its peers."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from experiments.harness import guests, peers, tuners
from experiments.harness.report import Table
from experiments.harness.scores import geometric_mean
from experiments.harness.session import Session
from experiments.harness.tuners import Entry
from experiments.harness.usage import UsageError, check_choice, check_choices

Play = Callable[[Entry, str, int], Any]  # one study: a tuner, a task and a seed give a JSON value
Results = dict[Entry, list[list[Any]]]  # what it gave, [task][seed]


class Peers(NamedTuple):
    """A benchmark's peers, and how to find their stored runs."""

    file: str  # in peer_results/
    entries: Sequence[Entry]
    fingerprint: Callable[[str], str]  # of a task; see `peers.fingerprint`


def seeds(config: ConfigDict) -> range:
    if config.first_seed < 0:
        raise UsageError(f"The first seed must be 0 or more, not {config.first_seed}.")
    return range(config.first_seed, config.first_seed + config.seeds)


def tasks(config: ConfigDict, groups: Mapping[str, Sequence[str]]) -> list[str]:
    """`config.tasks` names single tasks, or whole groups of them."""
    single = dict.fromkeys(name for group in groups.values() for name in group)
    check_choices("task", config.tasks, [*groups, *single])
    chosen = (task for name in config.tasks for task in groups.get(name, [name]))
    return list(dict.fromkeys(chosen))


def study_settings(config: ConfigDict) -> dict[str, Any]:
    """What the config changes in our own tuner."""
    check_choice("strategy", config.strategy, ("gp", "random"))
    settings = {} if config.strategy == "gp" else {"strategy": config.strategy}
    for entry in config.settings:
        name, equals, text = entry.partition("=")
        if not equals:
            raise UsageError(f"Give a setting as NAME=VALUE, such as lag=3, not {entry!r}.")
        try:
            settings[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            settings[name] = text
    return settings


def entry(name: str, known: Sequence[Entry], settings: Mapping[str, Any]) -> Entry:
    """A guest's tuner as it is written, or one of ours with `settings` on top."""
    if ":" in name or name.endswith(".py"):
        return guests.load(name)
    by_name = {each.name: each for each in known}
    try:
        check_choice("tuner", name, by_name)
    except UsageError as error:
        raise UsageError(f"{error} Give your own as FILE.py:NAME.") from None
    return by_name[name].but(settings={**by_name[name].settings, **settings})


def chosen_peers(config: ConfigDict, known: Sequence[Entry]) -> list[Entry]:
    by_name = {each.name: each for each in known}
    check_choices("peer", config.peers, by_name)
    return [by_name[name] for name in config.peers]


def stored(rivals: Peers, peer: Entry, task: str, seeds: Sequence[int], play: Play) -> list[Any]:
    """A peer's result for each seed. One that is not stored yet is run, and stored."""

    def rounded(seed: int) -> Any:
        result = play(peer, task, seed)
        return [float(f"{each:.4g}") for each in result] if isinstance(result, list) else result

    known = task, rivals.fingerprint(task)
    return [
        peers.kept(rivals.file, peer.name, known, seed, functools.partial(rounded, seed))
        for seed in (range(peer.n_seeds) if peer.n_seeds else seeds)
    ]


def compare(
    config: ConfigDict,
    session: Session,
    names: Sequence[str],
    play: Play,
    rivals: Peers | None = None,
    ours: Sequence[Entry] = (tuners.DEFAULT, tuners.SAMPLER),
) -> Results:
    """The results of `config.tuners` and then of `config.peers`, on the tasks with these names."""
    settings = study_settings(config)
    entries = [entry(name, ours, settings) for name in config.tuners]
    own_seeds = seeds(config)

    theirs: Results = {}
    if rivals:
        for peer in chosen_peers(config, rivals.entries):
            theirs[peer] = [stored(rivals, peer, task, own_seeds, play) for task in names]

    def measure(who: Entry) -> list[list[Any]]:
        runs = session.map(
            lambda tuner, task, seed: {"result": play(who, task, seed)},
            tuner=[who.name],
            task=names,
            seed=own_seeds,
        )
        return [[run["result"] for run in runs if run["task"] == task] for task in names]

    # Guests go first, so that a mistake in one shows at once.
    measured = {who: measure(who) for who in sorted(entries, key=lambda who: who.role != "guest")}
    return {who: measured[who] for who in entries} | theirs


def caption(config: ConfigDict, text: str) -> str:
    """`text`, with the seeds and with whatever sets our tuner apart from its defaults."""
    changed = ", ".join(f"{name}={value!r}" for name, value in study_settings(config).items())
    ours = f" Ours has {changed}." if changed else ""
    return f"{text} Seeds: {config.seeds}.{ours}"


def score_table(config: ConfigDict, results: Results, budgets: Sequence[int]) -> Table:
    """A row for each tuner, where each study gave its regret after each of so many trials."""
    header = ["", *(f"after {n}" for n in budgets)]
    rows = [[who.label, *geometric_mean(found, axis=(0, 1))] for who, found in results.items()]
    return Table.rounded(caption(config, "Regret after so many trials."), header, rows)
