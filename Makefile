PYTHON ?= python3

.PHONY: demo test

demo: .venv/demo.installed
	.venv/bin/python -m examples.demo

test: .venv/dev.installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n 2

# The stem names the extra to install.
.venv/%.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e ".[$*]"
	touch $@
