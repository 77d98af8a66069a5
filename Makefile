# `make demo` and `make test` install what they lack. Both need root, and ask sudo for it.

BIN := .venv/bin
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo env PYTHONDONTWRITEBYTECODE=1)
# Most tests on real kernels wait for protocol timers, so there are more workers than cores.
WORKERS ?= 5

.PHONY: demo test lint clean

demo:
	@scripts/prepare demo
	$(AS_ROOT) $(BIN)/etxlab demo

test:
	@scripts/prepare test
	@$(MAKE) --no-print-directory lint
	$(AS_ROOT) $(BIN)/pytest -n $(WORKERS) --dist worksteal -ra $(TESTS)

lint:
	@scripts/prepare lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	$(AS_ROOT) rm -rf .venv dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
