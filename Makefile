PYTHON ?= python3
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(1)/bin/pytest -q -n 2

.PHONY: demo docs test test-lowest

demo: .venv/demo.installed
	.venv/bin/python -m examples.demo

docs: .venv/docs.installed
	.venv/bin/mkdocs build

# `make test DEVICE=cuda`, or mps, runs the entry points' tests on that device instead.
ifneq ($(origin DEVICE),command line)
test: .venv/dev.installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy & $(call PYTEST,.venv) && wait $$!
else
test: .venv/dev.installed
	TORCH_CT_DEVICE=$(DEVICE) .venv/bin/pytest -q tests/devices
	.venv/bin/python -m benchmarks.soundness --device $(DEVICE) --count 200
endif

test-lowest: .venv-lowest/installed
	$(call PYTEST,.venv-lowest)

# The stem names the extra to install.
.venv/%.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e ".[$*]"
	touch $@

# Each dependency at the lowest version that pyproject.toml allows.
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install -q -r .venv-lowest/lowest.txt -e ".[dev]"
	touch $@
