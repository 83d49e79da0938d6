STACK ?= onedl
PYTHON ?= python3
VENV := .venv$(if $(filter onedl,$(STACK)),,-$(STACK))
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-hub lint docs install install-dev

demo: install
	@$(BIN)/mmrs demo

test: install-dev
	$(PYTEST) -m 'not slow and not hub' $(PYTEST_ARGS)

test-slow: install-dev
	$(PYTEST) -m slow $(PYTEST_ARGS)

test-hub: install-dev
	$(PYTEST) -m hub $(PYTEST_ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

install: $(VENV)/.installed
install-dev: $(VENV)/.installed-dev

# Naming a build of torch installs again.
ifdef TORCH_BUILD
.PHONY: $(VENV)/.installed
endif

$(VENV)/.installed: pyproject.toml setup.py tools/make_venv.sh $(wildcard requirements/*.txt requirements/pins/*.txt)
	@bash tools/make_venv.sh $(STACK) $(VENV) $(PYTHON)
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	@bash tools/make_venv.sh $(STACK) $(VENV) $(PYTHON) dev
	@touch $@
