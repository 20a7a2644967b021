"""Keeps two trials out of one Hydra output folder, which by default is named by the second.

Hydra imports all that it finds in `hydra_plugins`, and no other program does. An override on the
command line would break those others, and could not see which folder the config asks for.

This runs in the program's own Python, which may be old, and may lack lazygp.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import os
import sys
import time
from pathlib import Path
from typing import Any

from hydra.core import utils
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf, read_write

_run_job = utils.run_job


def _holder(claim: Path, spec: str) -> str:
    """The first job to make this claim, as the path of a file that goes when its trial ends."""
    with contextlib.suppress(FileExistsError), claim.open("xb") as file:
        file.write(os.fsencode(spec))
    for _ in range(100):
        holder = claim.read_bytes()
        if holder:
            break
        time.sleep(0.02)  # it is being written
    return os.fsdecode(holder)


def _own_folder(folder: Path, spec: str, is_timed: bool) -> Path:
    # Beside it if we can, so that its holder's search for checkpoints does not find ours.
    beside = folder.parent if os.access(folder.parent, os.W_OK) else folder
    other = beside / f"{folder.name}-{Path(spec).stem}"
    if other.exists():
        return other
    claims = folder / ".lazygp"
    claims.mkdir(exist_ok=True)
    # A fixed folder passes from trial to trial, since a wrapper script may look for results there.
    holders = (_holder(claims / str(turn), spec) for turn in itertools.count())
    holder = next(h for h in holders if h == spec or is_timed or os.path.exists(h))
    return folder if holder == spec else other


def _reads_the_clock(config: Any, key: str) -> bool:
    """Whether ${now:...} is in the value, or in any that it refers to."""
    fresh = copy.deepcopy(config)
    OmegaConf.clear_cache(fresh)
    OmegaConf.select(fresh, key)
    return bool(OmegaConf.get_cache(fresh).get("now"))


def _separate(config: Any, key: str, spec: str) -> None:
    shared = HydraConfig.instance()
    before = shared.cfg
    shared.set_config(config)  # for ${hydra:job.name} and its kin
    asked, is_timed = str(OmegaConf.select(config, key)), _reads_the_clock(config, key)
    shared.cfg = before
    folder = Path(os.path.abspath(asked))
    if folder == Path.cwd():  # the usual way of asking for no folder
        return
    with contextlib.suppress(OSError):  # Hydra will say why it cannot write there
        folder.mkdir(parents=True, exist_ok=True)
        own = _own_folder(folder, spec, is_timed)
        with read_write(config.hydra):
            OmegaConf.update(config, key, asked if own == folder else str(own))


@functools.wraps(_run_job)
def _run_apart(*args: Any, **named: Any) -> Any:
    spec = os.environ.get("LAZYGP_SPEC")
    if spec and {"config", "job_dir_key"} <= named.keys():
        _separate(named["config"], named["job_dir_key"], spec)
    return _run_job(*args, **named)


for _name, _module in list(sys.modules.items()):
    if _name.startswith("hydra.") and getattr(_module, "run_job", None) is _run_job:
        vars(_module)["run_job"] = _run_apart
