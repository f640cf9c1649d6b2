VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench validate

demo: $(VENV)/.installed
	$(BIN)/lotox demo --out lotox-demo --overwrite

test: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.speed $(PARTS)

validate: $(VENV)/.installed-all
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.calibration --truth other
	$(BIN)/python -m benchmarks.validation

$(VENV)/.installed: pyproject.toml
	@sh scripts/environment.sh $(VENV) .
	@touch $@

$(VENV)/.installed-%: pyproject.toml
	@sh scripts/environment.sh $(VENV) '.[$*]'
	@touch $@ $(VENV)/.installed
