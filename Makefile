# Each target sets up what it needs in .venv. PYTHON picks the interpreter: 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
ARM := build/aarch64
# pip calls meson and ninja, and cython-lint calls pycodestyle, by name.
export PATH := $(CURDIR)/$(BIN):$(PATH)
INSTALL := $(BIN)/pip install --quiet --no-build-isolation
SOURCES := pyproject.toml meson.build meson.options \
	$(shell find dipy_rician -type f -not -path '*/__pycache__/*')

.PHONY: demo test test-fury test-lowest test-lowest-quick test-clang test-aarch64 \
	test-aarch64-clang lint docs bench sanitize clean clang-tools aarch64-tools fury-tools

demo: .venv/plain
	$(BIN)/python examples/demo.py

test: .venv/test
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# FURY draws through VTK, which needs a display, and has wheels only up to Python 3.12.
test-fury: fury-tools .venv/test build/fury/installed
	PYTHONPATH=build/fury xvfb-run --auto-servernum $(BIN)/pytest -m fury tests/test_examples.py

# At the lowest versions that pyproject.toml declares. The quick part is where they have differed.
test-lowest-quick: TESTS := tests/sampling/test_machines.py tests/results tests/inputs/test_protocols.py \
	tests/workflows/test_command_cohorts.py tests/workflows/test_report.py tests/test_viz.py
test-lowest test-lowest-quick: $(LOWEST)/installed
	PATH="$(CURDIR)/$(LOWEST)/bin:$$PATH" pytest --numprocesses 2 --dist loadfile $(TESTS)

# For other compilers and processors: the kernels, and a voxel's moves against the reference.
KERNEL_TESTS := tests/kernels tests/outliers/test_finding.py::test_single_voxels \
	tests/signals/test_kurtosis_maps.py tests/signals/test_basis.py::test_the_quick_maps_agree_with_lapack \
	tests/test_posterior.py::test_the_kernels_moments_are_those_of_the_draws \
	"tests/sampling/test_against_reference.py::test_voxels[weak-marginal]" \
	"tests/sampling/test_against_reference.py::test_voxels[weak-augmented]" \
	"tests/sampling/test_against_reference.py::test_fallback_moves[variant0]" \
	"tests/sampling/test_mixture_against_reference.py::test_independent_proposals[plain]"
test-aarch64 test-aarch64-clang: TESTS := $(KERNEL_TESTS)
# A field's comparison is too slow to emulate.
test-clang: TESTS := $(KERNEL_TESTS) \
	"tests/sampling/test_against_reference.py::test_fields[edge-0-marginal]"

test-clang: clang-tools .venv/requirements
	CC=clang $(call build_into,build/clang)
	PYTHONPATH=build/clang/package $(BIN)/pytest $(TESTS)

# On Debian, under QEMU.
test-aarch64: COMPILER := gcc
test-aarch64-clang: COMPILER := clang
test-aarch64-clang: clang-tools
test-aarch64 test-aarch64-clang: aarch64-tools $(ARM)/requirements
	$(call build_into,$(ARM)/$(COMPILER),\
		$(foreach name,common $(COMPILER),-Csetup-args=--cross-file="$(CURDIR)/.ci/aarch64/$(name).ini"))
	$(BIN)/python .ci/aarch64/check_neon.py $(ARM)/$(COMPILER)/package/dipy_rician/kernels/samplers_*.so
	PYTHONPATH=$(ARM)/$(COMPILER)/package:$(ARM)/site $(ARM)/python -P -m pytest $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(shell find dipy_rician/kernels -name '*.pyx' -o -name '*.px[di]')
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/sphinx-build -W --keep-going -q doc doc/_build

# DATA is a folder of real scans, and ONLY picks tables; see doc/benchmarks.md.
bench: .venv/plain
	$(BIN)/python benchmarks/run.py $(if $(DATA),--data $(DATA)) $(ONLY)

# Needs Linux, and GCC's libasan. Python leaks by design, so leaks are not reported.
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

# With the build tools in .venv, a rebuild compiles only what has changed. They then build any
# dependency that has no wheel, too: PyBIDS needs docopt, and that needs a recent setuptools.
.venv/tools:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "pip>=23.1" meson-python ninja "Cython>=3.1" "setuptools>=70.1"
	touch $@

# Each of these installs includes those before it.
.venv/plain: STAMPS := plain
.venv/test: STAMPS := plain test
.venv/dev: STAMPS := plain test dev
.venv/test .venv/dev: EXTRA = [$(@F)]
.venv/plain .venv/test .venv/dev: $(SOURCES) | .venv/tools
	@echo "Installing into .venv. The kernels take a minute or two to compile, once."
	$(INSTALL) --no-compile -Cbuild-dir=build/release ".$(EXTRA)"
	@# pip would make bytecode on one core, and for the dependencies' own tests too.
	@$(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ .venv/lib || true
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

# DIPY needs a FURY before 1.0. It is kept out of .venv, so that the other tests run without it.
build/fury/installed: | .venv/tools
	$(BIN)/pip install --quiet --no-compile --upgrade --target $(@D) "fury>=0.12,<1"
	touch $@

# $(call need,program,its Debian packages)
need = @command -v $(1) > /dev/null || { echo "$(1) is missing. On Debian: apt install $(2)"; exit 1; }
# $(call build_into,folder,options of pip) leaves the package in folder/package.
build_into = $(INSTALL) --no-deps --upgrade --target $(1)/package -Cbuild-dir=$(1)/meson $(2) .

fury-tools:
	$(call need,xvfb-run,xvfb xauth libgl1 libgl1-mesa-dri libxrender1)

clang-tools:
	$(call need,clang,clang)

ARM_PACKAGES := gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
aarch64-tools:
	@command -v apt-get > /dev/null || { echo "This needs Debian. On ARM itself, run make test."; exit 1; }
	$(call need,aarch64-linux-gnu-gcc,$(ARM_PACKAGES))
	$(call need,qemu-aarch64,$(ARM_PACKAGES))

# The file keeps its date unless its content changes.
build/requirements.txt: pyproject.toml .ci/kernel_requirements.py | .venv/tools
	mkdir -p build
	$(BIN)/python .ci/kernel_requirements.py > $@.new
	cmp -s $@.new $@ || cp $@.new $@

.venv/requirements: build/requirements.txt
	$(BIN)/pip install --quiet --requirement $<
	touch $@

$(ARM)/python: .ci/aarch64/unpack_python | aarch64-tools
	$< $(ARM)

$(ARM)/requirements: build/requirements.txt $(ARM)/python
	rm -rf $(ARM)/site
	$(BIN)/pip install --quiet --requirement $< --target $(ARM)/site --only-binary :all: \
		--platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
		--python-version "$$($(ARM)/python -c 'import platform; print(platform.python_version())')"
	touch $@
