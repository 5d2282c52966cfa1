# `make help` lists the targets. Each builds the pinned environment first, if need be.
PYTHON ?= python3
VENV ?= .venv
SEEDS ?= 0,1,2
ARGS ?=
SEED ?= 0
COUNT ?= 1000

BIN := $(VENV)/bin
READY := $(VENV)/.ready
STUDIES := linear_gaussian nonlinear source_detection movement schedules sac methods costs
BENCHMARKS := benchmarks pharmacokinetic_costs temporal_discounting_costs location_finding_costs dynamics

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help install run test test-slow test-slurm conformance lint surrogate curriculum reproduce reproduce-quick report bench search emulator quality decisions benchmarks examples features measure docs gallery tables ui $(STUDIES)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  %-16s %s\n", $$1, $$2}' $(MAKEFILE_LIST)
	@echo "  One study:       $(STUDIES)"
	@echo "  Variables:       SEEDS=$(SEEDS), and ARGS for more Hydra overrides"

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

install: $(READY) ## Build the pinned environment in .venv

run: $(READY) ## Train source detection at cost -0.5
	$(BIN)/stopwise train problem=source_detection cost.value=-0.5 $(ARGS)

test: $(READY) ## Run the quick tests and the doctests, which touch every feature
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(READY) ## Run the rest: trainings to known optima, further cases, the docs' commands, and killed processes
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-slurm: $(READY) ## Test on a private one-node Slurm; needs root, and slurmctld, slurmd, slurm-client and munge
	$(BIN)/pytest tests/slurm/test_slurm.py

conformance: $(READY) ## Compare COUNT generated models from SEED with an independent referee
	OMP_NUM_THREADS=1 PYTHONPATH=tests$${PYTHONPATH:+:$$PYTHONPATH} $(BIN)/python -m conformance --seed $(SEED) --count $(COUNT) $(ARGS)

lint: $(READY) ## Run ruff on everything, and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

surrogate: $(READY) ## Build and cache the field's neural surrogate, and measure it
	$(BIN)/python benchmarks/surrogate.py $(SURROGATE)

$(STUDIES): $(READY)
	$(BIN)/stopwise train multirun=$@ seed=$(SEEDS) $(ARGS)

curriculum: $(READY) ## Run the paper's main comparison on 16 seeds
	$(BIN)/stopwise train multirun=$@ $(CURRICULUM_SEEDS:%=seed=%) $(ARGS)

# A study that fails does not hold up the others or the report, but make still fails in the end.
reproduce: $(READY) ## Run the paper's studies and write the report; finished jobs are skipped
	@$(MAKE) --no-print-directory --keep-going surrogate $(STUDIES) curriculum; status=$$?; \
	$(BIN)/stopwise report $(REPORT) && exit $$status

reproduce-quick: ## The same at a small size and one seed, labelled as such
	@$(MAKE) --no-print-directory reproduce SEEDS=0 CURRICULUM_SEEDS=0 ARGS="quick=true $(ARGS)" SURROGATE=--quick \
		REPORT="--quick --out outputs/report-quick"

report: $(READY) ## Write outputs/report/index.html from the tracked runs
	$(BIN)/stopwise report

bench: $(READY) ## Measure speed and memory; use a quiet machine
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/live.py
	$(BIN)/python benchmarks/many_parameters.py

search: $(READY) ## Check the search against exhaustive ones, and count false alarms of misfit
	$(BIN)/python benchmarks/search.py
	$(BIN)/python benchmarks/alarms.py

emulator: $(READY) ## Compare policies trained on emulated solvers with those on closed forms
	$(BIN)/python benchmarks/emulator.py

# Run the sweeps in $(1), then report them apart from the others.
define sweeps
	@status=0; for sweep in $(1); do $(BIN)/stopwise train multirun=$$sweep $(ARGS) || status=1; done; \
	$(BIN)/stopwise report $(1:%=--sweep %) --out outputs/report-$@ && exit $$status
endef

quality: $(READY) ## Check the default method against exact optima
	$(call sweeps,quality)

decisions: $(READY) ## Check the other goals against exact optima and greedy
	$(call sweeps,decisions five_arms)
	$(BIN)/python benchmarks/precision.py

examples: $(READY) ## Compare the default method with greedy on two examples
	$(call sweeps,examples)

features: $(READY) ## Check batches, delays, rewards, final rules, error rates and the exact method
	$(BIN)/python benchmarks/pending.py
	$(BIN)/python benchmarks/bandit.py
	$(BIN)/python benchmarks/final_rules.py sum
	$(BIN)/python benchmarks/final_rules.py lot
	$(BIN)/python benchmarks/rates.py
	$(BIN)/python benchmarks/exact.py

ablation: $(READY) ## Measure what each part of the default method buys
	$(call sweeps,ablation ablation_elsewhere ablation_decisions ablation_seeds)

benchmarks: $(READY) ## Run the public benchmarks and their cost sweeps
	$(call sweeps,$(BENCHMARKS))

measure: $(READY) ## Run every sweep and script behind the docs' tables, but for the paper's studies; takes hours
	$(MAKE) --no-print-directory --keep-going quality decisions methods costs examples benchmarks features bench

tables: $(READY) ## Write the tables of results in the README and the docs, from the tracked runs
	$(BIN)/python benchmarks/tables.py

docs: $(READY) ## Build the manual into site/
	$(BIN)/mkdocs build --strict

gallery: $(READY) ## Run the gallery's studies, and write their pictures and tables
	$(BIN)/python examples/gallery.py $(ARGS)

ui: $(READY) ## Serve MLflow's UI on 127.0.0.1
	$(BIN)/stopwise ui
