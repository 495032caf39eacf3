# Every target sets up what it needs. ARGS goes to the command: make train ARGS="alpha=0.99"
PYTHON ?= python3
VENV := .venv
RUN := $(VENV)/bin/python
READY := $(VENV)/.ready
OUTPUT_DIR ?= outputs
SWEEP ?= fitted
LAUNCHER ?= parallel
PORT ?= 5000
export MLFLOW_DISABLE_TELEMETRY = true

.PHONY: install train sweep validate scores report ui test test-slow lint docs figures wheel-check slurm-check gpu-check bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

train: $(READY)
	$(RUN) -m hedging.train "output_dir=$(OUTPUT_DIR)" $(ARGS)

sweep: $(READY)
	$(RUN) -m hedging.train sweeps=$(SWEEP) hydra/launcher=$(LAUNCHER) "output_dir=$(OUTPUT_DIR)" $(ARGS)

validate: $(READY)
	$(RUN) -m hedging.validate run=all policy=all hydra/launcher=$(LAUNCHER) "output_dir=$(OUTPUT_DIR)" $(ARGS)

scores: $(READY)
	$(MAKE) sweep SWEEP=scores OUTPUT_DIR="$(OUTPUT_DIR)/scores"
	$(MAKE) validate OUTPUT_DIR="$(OUTPUT_DIR)/scores" ARGS="policy=run simulate=false"
	$(MAKE) report OUTPUT_DIR="$(OUTPUT_DIR)/scores" ARGS=

report: $(READY)
	$(RUN) -m hedging.report "output_dir=$(OUTPUT_DIR)" $(ARGS)

ui: $(READY)
	@echo "To compare the runs, open $$($(RUN) -m hedging.ui "output_dir=$(OUTPUT_DIR)" port=$(PORT))"
	cd "$(OUTPUT_DIR)" && MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false "$(CURDIR)/$(RUN)" -m mlflow server \
		--backend-store-uri sqlite:///mlflow.db --host 127.0.0.1 --port $(PORT) --workers 1

test: $(READY)
	$(RUN) -m pytest -n 2 -m "not slow" $(ARGS)

test-slow: $(READY)
	$(RUN) -m pytest -n 2 -m slow $(ARGS)

lint: $(READY)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

# The README is the site's first page, so the pages are laid out as in the checkout.
docs: $(READY)
	rm -rf build/pages && mkdir -p build/pages && cp -r README.md docs build/pages
	$(RUN) -m mkdocs build --strict --config-file docs/mkdocs.yml
	@echo "Open build/site/index.html"

figures: $(READY)
	$(RUN) -m benchmarks.figures "$(OUTPUT_DIR)/figures" $(ARGS)

wheel-check: $(READY)
	bash .ci/wheel-check

slurm-check: $(READY)
	bash .ci/slurm-check

gpu-check: $(READY)
	$(RUN) -m benchmarks.gpu $(ARGS)

.venv-pfhedge/.ready:
	test -x .venv-pfhedge/bin/python || $(PYTHON) -m venv .venv-pfhedge
	.venv-pfhedge/bin/python -m pip install --quiet "$$(grep ^torch== constraints.txt)" pfhedge==0.23.0
	touch $@

bench: $(READY) .venv-pfhedge/.ready
	$(RUN) -m benchmarks $(ARGS)
