"""Which changes of its settings a study survives, and what they mean for its trials.

Events keep the params that a trial really had. `Settings.adapt` shows them in the present space.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lazygp_jax.core.events import Created, Enqueued, Event, deleted_in
from lazygp_jax.search.options import FREE, storable
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import (
    Around,
    Categorical,
    Float,
    Int,
    Ordinal,
    Parameter,
    identity,
    is_finite_number,
    plain,
)
from lazygp_jax.storage.settings.definition import Settings, describe

_UNSET = {"max_steps": None, "result": "auto"}  # options that may be given once, on resuming


def _identities(choices: Iterable[Any]) -> list[tuple]:
    return [identity(choice) for choice in choices]


def _choices(space: Space, name: str) -> list[Any]:
    """All that the parameter has or has had, in order."""
    both = [*space.former.get(name, ()), *getattr(space.get(name), "choices", ())]
    return [choice for _, choice in dict.fromkeys(_identities(both))]


def _check_same_search(old: Settings, new: Settings) -> None:
    is_now_named = not old.goal.is_named and old.goal.signs == new.goal.signs
    if old.direction != new.direction and not is_now_named:
        raise ValueError(f"the direction was {old.direction!r} and is now {new.direction!r}")
    if old.seed != new.seed:
        raise ValueError(f"the seed was {old.seed} and is now {new.seed}")


def _with_params(events: Sequence[Event]) -> list[Created | Enqueued]:
    """The enqueued points, and the starts of the trials that have not been deleted."""
    deleted = deleted_in(events)
    return [
        event
        for event in events
        if isinstance(event, Enqueued) or (isinstance(event, Created) and event.id not in deleted)
    ]


def _was_used(name: str, choices: set[tuple], events: Sequence[Event]) -> bool:
    """Whether any point, even a deleted trial's, had one of these choices."""
    points = (event.params for event in events if isinstance(event, Created | Enqueued))
    return any(identity(params[name]) in choices for params in points if name in params)


def _former(old: Space, new: Space, events: Sequence[Event]) -> dict[str, list[Any]]:
    """For each parameter that has lost a choice which is still needed, all that it has had."""
    former: dict[str, list[Any]] = {}
    for name, kind in new.items():
        if not isinstance(kind, Categorical | Ordinal):
            if name in new.former:
                former[name] = new.former[name]
            continue
        had = _choices(old, name)
        had += [c for c in new.former.get(name, ()) if identity(c) not in _identities(had)]
        gone = set(_identities(had)) - set(_identities(kind.choices))
        if gone and (name in new.former or _was_used(name, gone, events)):
            is_rising = isinstance(kind, Ordinal) and all(map(is_finite_number, had))
            former[name] = sorted(had) if is_rising else had
    return former


def _check_points(old: Settings, new: Settings, events: Sequence[Created | Enqueued]) -> None:
    for name, kind in new.space.items():
        was_a_range = isinstance(old.space.get(name), Float)
        is_a_list = isinstance(kind, Categorical | Ordinal)
        if was_a_range and is_a_list and any(name in event.params for event in events):
            raise ValueError(
                f"parameter {name!r} was a range, and cannot be a list; to fix it, give the same "
                "number as low and high"
            )
    for event in events:
        which = f"trial {event.id}" if isinstance(event, Created) else "an enqueued point"
        try:
            found = new.adapt(event.params, partial=True)
        except ValueError as error:
            problem = str(error).removesuffix(".")
            raise ValueError(f"{which} does not fit the new space. {problem}") from None
        if isinstance(event, Created):
            _check_complete(new.space, new.earlier | found, which)


def _check_complete(space: Space, params: Params, which: str) -> None:
    if space.is_complete(params):
        return
    ruled_out = space.tree.ruled_out(params)
    name = next(n for n in space.tree.order if n not in params and n not in ruled_out)
    raise ValueError(
        f"{which} has no value for parameter {name!r}. Say which value the earlier trials "
        f"had: earlier={{{name!r}: VALUE}} in change_space, or `earlier: VALUE` in that "
        "parameter's line of settings.yaml"
    )


def continued(old: Settings, new: Settings, events: Sequence[Event]) -> Settings:
    """`new`, with what it must remember to read these events. Or else a ValueError: a clause."""
    _check_same_search(old, new)
    former = _former(old.space, new.space, events)
    earlier = dict(new.earlier)
    for name, value in old.earlier.items():
        if name in new.space:
            earlier.setdefault(name, value)
    if former != new.space.former or earlier != new.earlier:
        new = new.changed(former=former, earlier=earlier)
    if old.plain()["space"] != new.plain()["space"]:
        _check_points(old, new, _with_params(events))
    return new


def caution(old: Settings, new: Settings, events: Sequence[Event]) -> str | None:
    """What the user should know, if a parameter that varied has been removed."""
    removed = [name for name in old.space if name not in new.space]
    if not removed:
        return None
    points = [event.params for event in _with_params(events) if isinstance(event, Created)]
    values = {n: {identity(params[n]) for params in points if n in params} for n in removed}
    varied = [name for name in removed if len(values[name]) > 1]
    if varied:
        return (
            f"{', '.join(map(repr, varied))} varied in earlier trials, and is no longer in the "
            "space. Those trials are kept, with its value in notes['removed'], and the model takes "
            "its effect for noise. To keep it as evidence, put it back and fix it at one value."
        )
    return None


def _fixed(old: Parameter | None, new: Any) -> Any:
    """A bare value fixes a parameter. It stays of its kind, so that earlier values still fit."""
    if isinstance(old, Float | Int) and isinstance(new, list) and len(new) == 1:
        new = new[0]
    if not isinstance(plain(new), str | int | float | None):
        return new
    new = plain(new)
    if isinstance(old, Float | Int) and is_finite_number(new):
        kind = Int if isinstance(old, Int) and new == int(new) else Float
        return kind(new, new, log=old.log and new > 0, when=old.when)
    listed = Ordinal if isinstance(old, Ordinal) else Categorical
    return listed([new], when=old.when if old else None)


def with_fixed(space: Any, old: Mapping[str, Parameter]) -> Any:
    """The user's space, with a parameter in place of each bare value."""
    if not isinstance(space, Mapping) or isinstance(space, Space):
        return space
    return {name: _fixed(old.get(name), kind) for name, kind in space.items()}


def with_space(old: Settings, space: Any, earlier: Any, constraints: Any) -> Settings:
    """What `Study.change_space` asks for."""
    chosen = dict(old.chosen)
    if nesting.is_nested(space):
        chosen["nested"] = True
    space = Space(with_fixed(nesting.flattened(space), old.space), (), old.space.remembered())
    new = old.changed(
        chosen=chosen,
        space={name: _still_widened(old.space.get(name), kind) for name, kind in space.items()},
        prior=[space.shared(params) for params in old.prior],
        earlier=nesting.flattened(earlier),
        former=space.former,
        constraints=old.constraints if constraints is None else constraints,
    )
    stranded = [name for name in new.goal.limited if name in old.space]
    if stranded:
        raise ValueError(
            f"A constraint names {stranded[0]!r}, which is no longer in the space. Give the new "
            "list as constraints=."
        )
    return new


def _conditions(kind: Parameter) -> dict[str, set[tuple]]:
    return {parent: set(_identities(values)) for parent, values in (kind.when or {}).items()}


def _difference(old: Parameter, new: Parameter) -> str | None:
    """How a parameter has changed, beyond its range or a further choice."""
    was = describe(old)
    now = describe(new)
    if _conditions(old) != _conditions(new):
        return f"was active when {old.when}, and is now when {new.when}"
    if "choices" in was and "choices" in now:
        before = _identities(was["choices"])
        after = _identities(now["choices"])
        gone = [choice for choice in was["choices"] if identity(choice) not in after]
        if gone:
            return f"has lost the choice {gone[0]!r}"
        is_reordered = before != [choice for choice in after if choice in before]
        if was["type"] == now["type"] == "ordinal" and is_reordered:
            return f"was in the order {was['choices']}"
        # A list of numbers that gains a word stops being ordered.
        if was["type"] == "ordinal" and len(after) > len(before):
            return None
    if any(was.get(key) != now.get(key) for key in ("type", "log", "step")):
        return f"was {was} and is now {now}"
    return None


def _other_space(old: Space, new: Space) -> str | None:
    for name, kind in old.items():
        if name not in new:
            return f"parameter {name!r} is missing"
        problem = _difference(kind, new[name])
        if problem:
            return f"parameter {name!r} {problem}"
    added = [name for name in new if name not in old]
    if added:
        return f"parameter {added[0]!r} is new, and the earlier trials have no value for it"
    return None


def resumed(stored: Settings, given: Settings, omitted: set[str]) -> Settings:
    """The stored settings with what `Study(...)` may change, or a ValueError.

    It may be the wrong directory, so this takes less than `continued`. `omitted` names those of
    seed, preset, prior, constraints and thresholds that the caller left out.
    """
    kept = {name: getattr(stored, name) for name in omitted - {"thresholds"}}
    given = dataclasses.replace(given, **kept)
    try:
        _check_same_search(stored, given)
    except ValueError as error:
        raise ValueError(
            f"{error}. Use a new directory, with prior=[Study.load(old_directory)] to keep what "
            "was learnt."
        ) from None
    problem = _other_space(stored.space, given.space)
    if problem:
        raise ValueError(
            f"{problem}. If that is meant, first call Study.load(directory).change_space(space), "
            "with earlier={name: value} for any new parameter; the trials are kept. To go on in "
            "the stored space, open the study with Study.load(directory)."
        )
    changed = _changed_options(stored, given)
    return stored.changed(
        space={name: _given_again(old, given.space[name]) for name, old in stored.space.items()},
        direction=stored.direction if stored.goal.is_named else given.direction,
        chosen=stored.chosen | changed,
        prior=given.prior,
        earlier_studies=(stored if "prior" in omitted else given).earlier_studies,
        constraints=given.constraints,
        thresholds=(stored if "thresholds" in omitted else given).goal.thresholds,
    )


def _changed_options(stored: Settings, given: Settings) -> dict[str, Any]:
    """Or a ValueError, if one of them may not change on resuming."""
    was = {"preset": stored.preset} | vars(stored.options)
    now = {"preset": given.preset} | storable(given.chosen)
    if was["result_is_inferred"]:
        was["result"] = "auto"  # as far as the user has said
    changed = {name: value for name, value in now.items() if value != was[name]}
    for name, value in changed.items():
        was_unset = name in _UNSET and was[name] == _UNSET[name]
        if not (name in FREE or was_unset):
            raise ValueError(
                f"its {name} is {was[name]!r}, not {value!r}. Leave {name} out, or, to change it "
                "from now on, edit settings.yaml there."
            )
    if "result" in changed and was["result_is_inferred"]:
        changed["result_is_inferred"] = False
    return changed


def _given_again(old: Parameter, new: Parameter) -> Parameter:
    """Categories listed in another order are the same space, and must give the same trials."""
    if isinstance(old, Categorical) and old.count == new.count:
        return dataclasses.replace(old, default=new.default)
    return _still_widened(old, new)


def _still_widened(old: Parameter | None, new: Parameter) -> Parameter:
    """The same belief keeps the range that the results have led to."""
    if not (isinstance(old, Around) and isinstance(new, Around)):
        return new
    is_same_belief = (old.value, old.factor) == (new.value, new.factor)
    return new.reaching(old.low, old.high) if is_same_belief else new
