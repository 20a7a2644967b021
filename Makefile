PYTHON ?= python3
VENV ?= .venv
OLDEST = $(VENV)/oldest
OLDEST_TESTS = tests/notebooks tests/gp tests/acquisition tests/numerics tests/space \
	tests/bilevel/test_objective.py tests/runners/test_trainable_code.py::test_a_curve_is_its_own_with_any_kind_of_key \
	tests/test_oldest.py
NEWEST = $(VENV)/newest
# The newest JAX needs a later Python than lazygp does.
NEWEST_PYTHON ?= python3.13
NEWEST_TESTS = tests/test_newest.py tests/runners/test_trainable_code.py \
	tests/search/test_isolation.py::test_ask_steps_outside_its_surroundings \
	"tests/search/test_isolation.py::test_no_setting_changes_a_suggestion[False]" \
	tests/search/test_compilation.py::test_a_step_is_loaded_only_for_the_same_call \
	tests/test_good_guest.py::test_the_model_stays_on_its_own_device_under_the_callers_mesh

.PHONY: demo test test-slow test-oldest test-newest lint docs

demo: $(VENV)/.examples
	$(VENV)/bin/python scripts/demo.py

test: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal -m slow

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest -n 2 --dist worksteal $(OLDEST_TESTS)

test-newest: $(NEWEST)/.installed
	$(NEWEST)/bin/python -m pytest $(NEWEST_TESTS)

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# It fails on a broken link.
docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build
	@echo "Open site/index.html, or for its search run: $(PYTHON) -m http.server -b 127.0.0.1 -d site"

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed once. dev includes the others.
$(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--editable ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.docs $(VENV)/.examples)

# Each minimum in pyproject.toml becomes a pin.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	grep -oE '[A-Za-z_.-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--constraint $(OLDEST)/pins.txt --editable ".[plots,optuna,examples]" \
		hypothesis ipykernel nbclient pytest pytest-xdist
	touch $@

$(NEWEST)/.installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--editable . chex flax hypothesis pytest
	touch $@
