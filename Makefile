STACK ?= onedl
PYTHON ?= python3
VENV := .venv$(if $(filter onedl,$(STACK)),,-$(STACK))
BIN := $(VENV)/bin

.PHONY: demo test lint install

demo: install
	@$(BIN)/mmrs demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(PYTEST_ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml setup.py tools/make_venv.sh $(wildcard requirements/*.txt requirements/pins/*.txt)
	bash tools/make_venv.sh $(STACK) $(VENV) $(PYTHON)
	@touch $@
