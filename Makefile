# Each target sets up what it needs in .venv. PYTHON picks the interpreter: 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
# pip calls meson and ninja, and cython-lint calls pycodestyle, by name.
export PATH := $(CURDIR)/$(BIN):$(PATH)
INSTALL := $(BIN)/pip install --quiet --no-build-isolation
SOURCES := pyproject.toml meson.build meson.options \
	$(shell find dipy_rician -type f -not -path '*/__pycache__/*')

.PHONY: demo test test-lowest test-lowest-quick lint docs bench sanitize clean

demo: .venv/viz
	$(BIN)/python examples/demo.py

test: .venv/test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# At the lowest versions that pyproject.toml declares. The quick part is where they have differed.
test-lowest-quick: TESTS := tests/sampling/test_machines.py tests/results tests/inputs/test_protocols.py \
	tests/workflows/test_command_cohorts.py
test-lowest test-lowest-quick: $(LOWEST)/installed
	PATH="$(CURDIR)/$(LOWEST)/bin:$$PATH" pytest --numprocesses 2 --dist loadfile $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(shell find dipy_rician/kernels -name '*.pyx' -o -name '*.px[di]')
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/sphinx-build -W --keep-going -q doc doc/_build

# DATA is a folder of real scans, and ONLY picks tables; see doc/benchmarks.md.
bench: .venv/viz
	$(BIN)/python benchmarks/run.py $(if $(DATA),--data $(DATA)) $(ONLY)

# Needs GCC's libasan. Python leaks by design, so leaks are not reported.
sanitize: .venv/test
	rm -rf build/sanitized
	$(INSTALL) --no-deps --target build/sanitized . -Cbuild-dir=build/asan \
		-Csetup-args=-Db_sanitize=address -Csetup-args=-Db_lundef=false \
		-Csetup-args=-Dboundscheck=true -Csetup-args=-Doptimization=1
	PYTHONPATH=build/sanitized PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		$(BIN)/pytest --capture=sys tests/kernels tests/priors/test_field_priors.py \
		tests/inputs/test_arbitrary_inputs.py

clean:
	rm -rf .venv build demo_output doc/_build

# With the build tools in .venv, a rebuild compiles only what has changed.
.venv/tools:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "pip>=23.1" meson-python ninja "Cython>=3.1"
	touch $@

# Each extra includes those before it in this order.
.venv/viz: STAMPS := viz
.venv/test: STAMPS := viz test
.venv/dev: STAMPS := viz test dev
.venv/viz .venv/test .venv/dev: $(SOURCES) | .venv/tools
	@echo "Installing into .venv. The kernels take about two minutes to compile, once."
	$(INSTALL) -Cbuild-dir=build/release ".[$(@F)]"
	cd .venv && touch $(STAMPS)

$(LOWEST)/constraints.txt: pyproject.toml .ci/lowest_versions.py | .venv/tools
	$(BIN)/python -m venv --clear --without-pip $(LOWEST)
	$(BIN)/python .ci/lowest_versions.py > $@.new
	mv $@.new $@

# The kernels link to no dependency, so those that were compiled for .venv serve here too.
$(LOWEST)/installed: $(SOURCES) $(LOWEST)/constraints.txt
	rm -rf $(LOWEST)/wheel $(LOWEST)/lib/*/site-packages/dipy_rician*
	$(BIN)/pip wheel --quiet --no-build-isolation --no-deps -Cbuild-dir=build/release \
		--wheel-dir $(LOWEST)/wheel .
	$(BIN)/pip --python $(LOWEST) install --quiet --no-compile \
		--constraint $(LOWEST)/constraints.txt "$$(echo $(LOWEST)/wheel/*.whl)[test]"
	touch $@
