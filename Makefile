# Each target installs what it lacks, and asks sudo for that. Only `demo` and `test` run as root.

BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo env PYTHONDONTWRITEBYTECODE=1)
PYTEST := env PATH="$(CURDIR)/$(BIN):$$PATH:/usr/sbin:/sbin" $(BIN)/pytest --dist worksteal -ra
# Most tests on real kernels wait for protocol timers, so there are more workers than cores.
WORKERS ?= 5

.PHONY: demo check test lint deb clean

demo:
	@scripts/prepare demo
	$(SUDO) $(BIN)/etxlab demo

check:
	@scripts/prepare check
	@$(MAKE) --no-print-directory lint
	$(PYTEST) -n auto -m "not kernel" $(TESTS)

test:
	@scripts/prepare test
	@$(MAKE) --no-print-directory lint
	$(SUDO) $(PYTEST) -o cache_dir=.venv/root-pytest-cache -n $(WORKERS) $(TESTS)

lint:
	@scripts/prepare lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

deb:
	@scripts/prepare deb
	$(BIN)/python packaging/build

clean:
	$(SUDO) rm -rf .venv dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
