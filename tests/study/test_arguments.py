"""The everyday settings are named arguments, and leaving one out differs from naming it."""

import inspect
import pydoc
import re

import pytest

import lazygp_jax as lgp
from lazygp_jax.search.options import Options

SPACE = {"x": lgp.Float(0, 1)}
UNUSUAL = {
    "max_steps": 9,
    "stopping": "median",
    "grace_steps": 2,
    "resumable": True,
    "result": "best",
    "keep_best": 3,
    "repeats": True,
}
FIXED = ["max_steps", "result"]  # the stored results depend on these


def opened(directory=None, **settings):
    return lgp.Study(SPACE, direction="minimize", directory=directory, **settings)


def test_study_is_one_class():
    assert lgp.Study.__bases__ == (object,)


@pytest.mark.parametrize("name", UNUSUAL)
def test_help_shows_the_setting_with_its_type_and_its_default(name):
    parameter = inspect.signature(lgp.Study).parameters[name]
    assert parameter.kind is parameter.KEYWORD_ONLY
    assert parameter.annotation not in (parameter.empty, "Any")
    shown = pydoc.plain(pydoc.render_doc(lgp.Study))
    assert f"{name}: {parameter.annotation!r} = UNSET" in shown
    default = re.search(rf"\n +{name}: .*?Default: (\S+)\.", lgp.Study.__doc__, re.S)[1]
    assert default == repr(getattr(Options(), name)).replace("'", '"')


def test_only_what_is_named_is_chosen():
    assert opened().settings.chosen == {}
    assert opened(repeats=False).settings.chosen == {"repeats": False}
    assert opened(**UNUSUAL, kernel="rbf").settings.chosen == UNUSUAL | {"kernel": "rbf"}


@pytest.mark.parametrize("off", [None, False])
def test_stopping_can_be_turned_off_by_none_or_false(off):
    assert opened(max_steps=9, stopping=off).settings.options.stopping == "none"


def test_a_reopened_study_keeps_what_is_left_out(tmp_path):
    opened(tmp_path, **UNUSUAL)
    assert opened(tmp_path).settings.chosen == UNUSUAL


@pytest.mark.parametrize("name", [name for name in UNUSUAL if name not in FIXED])
def test_a_named_default_replaces_the_stored_value(tmp_path, name):
    opened(tmp_path, **UNUSUAL)
    default = {name: getattr(Options(), name)}
    opened(tmp_path, **default)
    assert lgp.Study.load(tmp_path).settings.chosen == UNUSUAL | default


@pytest.mark.parametrize("name", FIXED)
def test_a_named_default_is_refused_where_results_depend_on_the_stored_value(tmp_path, name):
    opened(tmp_path, **UNUSUAL)
    with pytest.raises(ValueError, match=f"Leave {name} out"):
        opened(tmp_path, **{name: getattr(Options(), name)})
    assert lgp.Study.load(tmp_path).settings.chosen == UNUSUAL


def test_a_misspelt_setting_is_told_the_right_name():
    with pytest.raises(ValueError, match="did you mean 'max_steps'"):
        opened(max_step=9)
