"""The *arms* of a study that compares methods: each is one method, as a study of its own.

An arm has its own space, and a record that is folded from the events of its own trials. So all that
searches or sums up a study does the same for an arm, and no method is steered by another's results.
"""

from __future__ import annotations

import dataclasses
import itertools
import weakref
from collections.abc import Mapping
from typing import Any

from lazygp_jax.core.events import Configured, Created, Event, Fitted, TrialEvent
from lazygp_jax.space import baseline
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, identity
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings.definition import Settings, kernel_settings

NOT_COMPARED = (
    "This study compares no methods. Name the parameter that chooses them, as in "
    "Study(..., compare='optimizer')."
)


def _methods(space: Space) -> list[Params]:
    """The values of the compared parameters, in each combination that the constraints allow."""
    kinds: list[Any] = [space[name] for name in space.compared]
    combinations = itertools.product(*(kind.choices for kind in kinds))
    named = (dict(zip(space.compared, values, strict=True)) for values in combinations)
    return list(filter(space.allows, named))


def _space_of(whole: Space, method: Params) -> Space:
    inactive = whole.tree.ruled_out(method)
    kinds: dict[str, Any] = {}
    for name, kind in whole.items():
        if name in method:
            kinds[name] = Categorical([method[name]])
        elif name not in inactive:
            still_open = {k: values for k, values in (kind.when or {}).items() if k not in method}
            kinds[name] = dataclasses.replace(kind, when=still_open or None) if kind.when else kind
    constraints = [each for each in whole.constraints if each.names <= kinds.keys()]
    others = {name: getattr(whole[name], "choices", ()) for name in method}  # constraints name them
    return Space(kinds, constraints, whole.former | others)


def _settings_of(whole: Settings, method: Params) -> Settings:
    space = _space_of(whole.space, method)
    own_prior = [params for params in whole.prior if baseline.matches(method | params, method)]
    return dataclasses.replace(
        whole,
        space=space,
        chosen={name: value for name, value in whole.chosen.items() if name != "compare"},
        prior=list(filter(None, map(space.shared, own_prior))),
        earlier={name: value for name, value in whole.earlier.items() if name in space},
    )


class Arm(Record):
    """Its trials are copies, to be read. They have the ids of the study's own.

    Attributes:
        method: the values of the compared parameters.
    """

    def __init__(self, whole: Record, method: Params) -> None:
        own = _settings_of(whole.definition, method)
        super().__init__(own, deleted=whole.deleted, home=whole.home)
        self.method = method
        self._kernel_now = kernel_settings(whole.definition.plain())  # as the events have it

    @property
    def key(self) -> tuple:
        return tuple(map(identity, self.method.values()))

    @property
    def name(self) -> str:
        return ", ".join(map(str, self.method.values()))


class _Arms:
    def __init__(self, whole: Record) -> None:
        self.by_key = {arm.key: arm for arm in (Arm(whole, m) for m in _methods(whole.space))}
        self._names = whole.space.compared
        self._earlier = whole.definition.earlier
        self._of_trial: dict[int, Arm | None] = {}  # None for a method that has been removed
        self.n_read = 0

    def _with(self, params: Mapping[str, Any]) -> Arm | None:
        known = {**self._earlier, **params}
        return self.by_key.get(tuple(identity(known.get(name)) for name in self._names))

    def take(self, event: Event) -> None:
        if isinstance(event, Created):
            self._of_trial[event.id] = self._with(event.params)
        concerned: list[Arm | None] = []
        match event:
            case TrialEvent():
                concerned = [self._of_trial.get(event.id)]
            case Fitted(method=dict() as method):
                concerned = [self._with(method)]
                event = dataclasses.replace(event, method=None)
            case Configured():
                concerned = [*self.by_key.values()]
        for arm in concerned:
            if arm is not None:
                arm.fold(event)
        self.n_read += 1


_known: weakref.WeakKeyDictionary[Record, _Arms] = weakref.WeakKeyDictionary()


def of(record: Record) -> list[Arm]:
    """Up to date with the record. There are none in a study that compares nothing."""
    if not record.space.compared:
        return []
    arms = _known.pop(record, None) or _Arms(record)  # Ctrl-C may come halfway through an event
    for event in record.events[arms.n_read :]:
        arms.take(event)
    _known[record] = arms
    return list(arms.by_key.values())


def or_the_whole(record: Record) -> list[Record]:
    return [*of(record)] if record.space.compared else [record]
