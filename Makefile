PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: figures test test-slow lab docs notebooks lint bench

figures: $(READY)  ## redraw figures/
	$(BIN)/gmlib figures --jobs 2

test: $(READY)  ## the tests, and the notebooks under nbval
	$(BIN)/pytest -n 2 --dist loadscope -m "not slow" --nbval --nbval-current-env notebooks tests

test-slow: $(READY)  ## the rest of the tests: the longest, such as whole missions
	$(BIN)/pytest -n 2 -m slow tests

lab: $(READY)  ## open JupyterLab
	$(BIN)/gmlib lab .

docs: $(READY)  ## render the manual into docs/_build/html; a warning is an error
	rm -rf docs/_build
	$(BIN)/sphinx-build -M html . docs/_build --conf-dir docs --fail-on-warning --quiet
	@echo "The manual is docs/_build/html/index.html"

notebooks: $(READY)  ## refresh the outputs stored in notebooks/
	$(BIN)/python notebooks/refresh.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)  ## speed, as ratios against the baseline
	$(BIN)/python benchmarks/run.py

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gmlib needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[lab,dask,mosek,docs,dev]'
	touch $@
