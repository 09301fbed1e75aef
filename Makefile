PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# pip would take minutes to compile every module of every package. Python keeps those that it uses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-gpu compiled lint manual tools

demo: $(VENV)/installed
	$(BIN)/dmt-cli demo --volumes

# In the order of the files, so that the few slow tests of the commands do not come last.
# With one thread each, as the libraries' idle threads would spin on the other's core.
test: tools
	$(MAKE) -j2 compiled lint manual
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# Its own environment, since onnxruntime-gpu takes the place of onnxruntime.
test-gpu:
	$(MAKE) VENV=.venv-gpu tools
	.venv-gpu/bin/pip uninstall --quiet --yes onnxruntime onnxruntime-gpu
	.venv-gpu/bin/pip install --quiet 'onnxruntime-gpu[cuda,cudnn]'
	.venv-gpu/bin/pytest -m gpu

# Once, or each of the tests' processes would.
compiled: tools
	$(BIN)/python docker/compile_kernels.py

lint: tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

manual: tools
	$(BIN)/mkdocs build --strict

tools: $(VENV)/tools

$(VENV)/installed: pyproject.toml
	@$(PYTHON) scripts/install.py $(VENV) --no-compile -e .
	@touch $@

# topolosses is only a reference for tests, which skip where it has no wheel.
$(VENV)/tools: pyproject.toml
	@$(PYTHON) scripts/install.py $(VENV) --no-compile -e '.[test]'
	-$(BIN)/pip install --quiet --no-deps --only-binary :all: topolosses
	@touch $(VENV)/installed $@
