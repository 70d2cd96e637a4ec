PYTHON ?= python3
BIN := .venv/bin
RUN := outputs/$(shell date +%Y-%m-%d_%H-%M-%S)

.PHONY: install train test lint docs

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[dev]"
	touch $@

# The simulator has much data, and its target never jumps.
train: install
	$(BIN)/python train.py trainer.max_epochs=20 augmentation.jump=0 output_dir=$(RUN)
	$(BIN)/python evaluate.py checkpoint=$(RUN)/best.ckpt output_dir=$(RUN)/evaluation
	@echo "Checkpoints: $(RUN)   Scores and plots: $(RUN)/evaluation"
	@echo "Training curves: $(BIN)/tensorboard --logdir $(RUN)"

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs site
	@echo "The manual: site/index.html"
