PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Each worker has a core, which idle BLAS and OpenMP threads would otherwise spin on.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n 2 --dist worksteal

# Python must cache its bytecode, or every process would parse torch's sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint docs bench lowest

demo: $(READY)
	$(BIN)/torchdemand demo --out demo --force

# The tests that need no long fit. It ends by listing the slowest of them.
quick: $(READY)
	$(PYTEST) -m "not slow" --durations 5

test: $(READY)
	$(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes the manual to site/. To read it with search, run .venv/bin/mkdocs serve.
docs: $(READY)
	$(BIN)/mkdocs build --strict

# The oldest dependencies that we allow. PyPI's torch for Linux is several GB.
lowest:
	$(PYTHON) -m venv .lowest
	.lowest/bin/pip install -q -c constraints-lowest.txt -e ".[dev]"
	OPENBLAS_NUM_THREADS=1 .lowest/bin/pytest -q -n 2 --dist worksteal

# Needs an idle machine, the tables of docs/public-data.md, and Python 3.12 for the other libraries.
bench: $(READY)
	for name in marketing_mix everyone mix_scaling demand_system horseshoe chain plans \
		sparse_regression threshold_pricing multistore_var whole_store tables gpu; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
