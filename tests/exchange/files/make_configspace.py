"""Writes the ConfigSpace files here, with that library's own verdict on every point of one."""

import json
from pathlib import Path

import ConfigSpace as cs

HERE = Path(__file__).parent

optimizer = cs.Categorical("optimizer", ["sgd", "adam", "rmsprop"])
size = cs.Categorical("size", ["s", "m", "l"], ordered=True)
layers = cs.Integer("model.layers", (1, 4), default=2)
heads = cs.Integer("heads", (1, 3), default=1)
nesterov = cs.Categorical("nesterov", [True, False])
dampen = cs.Categorical("dampen", [None, 0.1])
fused = cs.Categorical("fused", ["no", "yes"])
skip = cs.Integer("skip", (0, 1), default=0)
space = cs.ConfigurationSpace()
space.add(optimizer, size, layers, heads, nesterov, dampen, fused, skip, cs.Constant("epochs", 10))
space.add(
    cs.InCondition(nesterov, optimizer, ["sgd", "rmsprop"]),
    cs.EqualsCondition(dampen, nesterov, False),
    cs.AndConjunction(
        cs.NotEqualsCondition(fused, optimizer, "sgd"), cs.LessThanCondition(fused, size, "l")
    ),
    cs.OrConjunction(cs.GreaterThanCondition(skip, layers, 3), cs.EqualsCondition(skip, layers, 2)),
    cs.ForbiddenGreaterThanRelation(heads, layers),
    cs.ForbiddenAndConjunction(
        cs.ForbiddenEqualsClause(optimizer, "adam"), cs.ForbiddenInClause(size, ["m", "l"])
    ),
    cs.ForbiddenAndConjunction(
        cs.ForbiddenEqualsClause(fused, "yes"), cs.ForbiddenGreaterThanEqualsClause(heads, 2)
    ),
)
space.to_json(HERE / "configspace_finite.json")
space.to_yaml(HERE / "configspace_finite.yaml")

points = set()
for sample in space.sample_configuration(50_000):
    points.add(json.dumps(dict(sample), sort_keys=True, default=lambda value: value.item()))
(HERE / "configspace_finite_points.jsonl").write_text("\n".join(sorted(points)) + "\n")
