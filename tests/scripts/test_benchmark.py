"""The flags of scripts/benchmark.py, as they were released."""

import json
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).parents[2] / "scripts"
RELEASED = """speed append startup features curves live costs shapes forecasts noise intervals
summary transfer population sklearn training fronts limits trees regret bbob ablations pure traps
failures outages gradients batches priors""".split()  # noqa: SIM905
TRANSLATE = """
import json, sys, benchmark
from experiments.harness import settings
found = {}
for name in benchmark.flags.FLAGS(sys.argv)[1:]:
    config, fields = benchmark.translate(name)
    found[name] = settings.load(config, "cpu", fields=fields).to_dict()
print(json.dumps(found))
"""


def configs(*flags):
    program = f"import sys; sys.path.insert(0, {str(SCRIPTS)!r})\n{TRANSLATE}"
    return json.loads(subprocess.check_output([sys.executable, "-c", program, *RELEASED, *flags]))


def test_without_flags_every_name_has_ten_seeds_on_the_tasks_kept_aside():
    found = configs()
    assert {config.get("seeds", 10) for name, config in found.items() if name != "bbob"} == {10}
    assert found["shapes"]["tasks"] == found["curves"]["tasks"] == ["held_out"]
    assert found["regret"]["tasks"] == ["standard", "extra"]
    assert (found["bbob"]["first_seed"], found["ablations"]["first_seed"]) == (11, 0)
    assert found["curves"]["workers"] == 1


def test_each_flag_reaches_its_field():
    found = configs(
        *("--n_seeds=2", "--first_seed=100", "--tasks=development", "--workers=3"),
        *("--tuner=lazygp_sampler", "--set=lag=3", "--set=x=(1,2)", "--problems=branin,cliff"),
        *("--size=10", "--size=20"),
    )
    wanted = {"seeds": 2, "first_seed": 100, "workers": 3, "settings": ["lag=3", "x=(1,2)"]}
    wanted["tuners"] = ["lazygp_sampler"]
    assert wanted.items() <= found["curves"].items() and wanted.items() <= found["regret"].items()
    assert found["curves"]["peers"] == ["tpe_hyperband"]
    assert found["regret"]["tasks"] == ["branin", "cliff"]
    assert found["live"]["tasks"] == ["development"] and "lazygp" in found["live"]["tuners"]
    assert found["speed"]["step_sizes"] == [10, 20]
    assert (found["bbob"]["first_seed"], found["bbob"]["seeds"]) == (1, 1)
