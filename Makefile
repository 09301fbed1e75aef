PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-gpu compiled lint manual tools

demo: $(VENV)/installed
	$(BIN)/dmt-cli demo --volumes

# In the order of the files, so that the few slow tests of the commands do not come last.
test: tools
	$(MAKE) -j2 compiled lint manual
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# Its own environment, since onnxruntime-gpu takes the place of onnxruntime.
test-gpu:
	$(MAKE) VENV=.venv-gpu tools
	.venv-gpu/bin/pip uninstall --quiet --yes onnxruntime onnxruntime-gpu
	.venv-gpu/bin/pip install --quiet 'onnxruntime-gpu[cuda,cudnn]'
	.venv-gpu/bin/pytest -m gpu

# Once, or each of the tests' processes would.
compiled: tools
	$(BIN)/python -m compileall -q nnunet_dmt cli export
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
	@$(PYTHON) scripts/install.py $(VENV) -e .
	@touch $@

# topolosses is only a reference for tests, which skip where it has no wheel.
$(VENV)/tools: pyproject.toml
	@$(PYTHON) scripts/install.py $(VENV) -e '.[test]'
	-$(BIN)/pip install --quiet --no-deps --only-binary :all: topolosses
	@touch $(VENV)/installed $@
