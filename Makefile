# Every target sets up what it needs. `make help` lists them.

# The first that is new enough: the python3 of macOS and of many clusters is not.
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$name -c 'import tomllib' 2>/dev/null && echo $$name && exit; done; echo python3)
RANKS ?= 2
WORKERS ?= 2
MPICC ?= mpicc

# Two environments share the checkout: one with the MPICH wheel and serial HDF5, which needs
# nothing from the system, and one with the system's MPI and parallel HDF5.
SERIAL := .venv
PARALLEL := .venv-parallel

# If the first is activated, its mpicc and mpirun must not stand in for the system's.
export PATH := $(subst $(CURDIR)/$(SERIAL)/bin:,,$(PATH))

# The tests start hundreds of processes, and each would compile its modules again.
unexport PYTHONDONTWRITEBYTECODE

KERNELS := pyproject.toml setup.py $(shell find cython_kernels -type f)
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check
EXAMPLE := build/example

# A failure on one rank must end the others, which is what `-m mpi4py` does.
MPI_TESTS := -m mpi4py -m pytest --only-mpi --exitfirst --quiet -p no:cacheprovider

# h5py takes HDF5_DIR, which cluster modules set, or else a pkg-config name.
HDF5_NAME = $(shell pkg-config --exists hdf5-mpi && echo hdf5-mpi || echo hdf5)
FIND_HDF5 = $(if $(HDF5_DIR),,HDF5_PKGCONFIG_NAME=$${HDF5_PKGCONFIG_NAME:-$(HDF5_NAME)})

ifneq ($(shell command -v ccache 2>/dev/null),)
export CC := $(if $(findstring ccache,$(CC)),,ccache )$(CC)
export CXX := $(if $(findstring ccache,$(CXX)),,ccache )$(CXX)
endif

.PHONY: help setup run test test-slow lint parallel test-parallel clean

help:  ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-15s%s\n", $$1, $$2}' Makefile

setup: $(SERIAL)/.installed  ## build into .venv, with MPI from the mpich wheel

run: setup  ## sample 4x4 on two ranks, and compare with the exact result
	rm -rf $(EXAMPLE) && mkdir -p $(EXAMPLE)
	$(SERIAL)/bin/mpirun -n $(RANKS) $(SERIAL)/bin/hpcsubset run \
		--lattice 4x4 --mu 0.3 --steps 300 --output $(EXAMPLE)/run.h5
	$(SERIAL)/bin/hpcsubset analyze $(EXAMPLE)/run.h5

test: setup  ## the tests, those under MPI included
	$(SERIAL)/bin/python -m pytest --quiet --numprocesses $(WORKERS)
	$(SERIAL)/bin/mpirun -n 2 $(SERIAL)/bin/python $(MPI_TESTS)

test-slow: setup  ## the long tests: many seeds, many kills, large subsets
	$(SERIAL)/bin/python -m pytest --quiet --numprocesses $(WORKERS) -m slow --timeout 7200

lint: $(SERIAL)/.linters  ## ruff, cython-lint and strict mypy
	$(SERIAL)/bin/ruff check .
	$(SERIAL)/bin/ruff format --check .
	PATH="$(SERIAL)/bin:$$PATH" cython-lint $(filter %.pyx %.pxd %.pxi,$(KERNELS))
	$(SERIAL)/bin/mypy

parallel: $(PARALLEL)/.installed  ## build into .venv-parallel, on the system's MPI and parallel HDF5

test-parallel: export HPCSUBSET_EXPECT_MPIO = 1
test-parallel: export HPCSUBSET_SERIAL_PYTHON = $(CURDIR)/$(SERIAL)/bin/python
test-parallel: setup parallel  ## the MPI tests on that build
	$(PARALLEL)/bin/python -m pytest --quiet -m 'mpirun and not slow'
	mpirun -n 2 $(PARALLEL)/bin/python $(MPI_TESTS)

clean:  ## remove both environments and everything built
	rm -rf $(SERIAL) $(PARALLEL) build dist *.egg-info hpcsubset/kernels/*.so

$(SERIAL)/bin/pip $(PARALLEL)/bin/pip:
	@$(PYTHON) -c 'import tomllib' 2>/dev/null || \
		{ echo "$(PYTHON) is not Python 3.11 or later: name one, as in make PYTHON=python3.12"; exit 2; }
	$(PYTHON) -m venv $(@:/bin/pip=)

$(SERIAL)/.installed: $(KERNELS) | $(SERIAL)/bin/pip
	@echo "Installing into $(SERIAL) and compiling the kernels, which takes a few minutes."
	$(SERIAL)/bin/python $(PIP_INSTALL) --editable '.[mpich,test]'
	@touch $@

$(SERIAL)/.linters: pyproject.toml | setup
	$(SERIAL)/bin/python $(PIP_INSTALL) --upgrade 'pip>=25.1'
	$(SERIAL)/bin/python $(PIP_INSTALL) --group lint
	@touch $@

# No build isolation, which would compile an mpi4py first. No cache, which may hold another h5py.
$(PARALLEL)/.h5py: | $(PARALLEL)/bin/pip
	@command -v $(MPICC) >/dev/null || \
		{ echo "No $(MPICC): load MPI and parallel HDF5 first (see docs/install.md)."; exit 2; }
	$(PARALLEL)/bin/python $(PIP_INSTALL) 'setuptools>=77' wheel Cython pkgconfig numpy 'mpi4py>=4.1'
	CC=$(MPICC) CFLAGS='-O1 -g0' HDF5_MPI=ON $(FIND_HDF5) $(PARALLEL)/bin/python $(PIP_INSTALL) \
		--no-build-isolation --no-cache-dir --no-deps --force-reinstall --no-binary=h5py h5py
	$(PARALLEL)/bin/python -c 'import h5py; assert h5py.get_config().mpi, "this HDF5 is serial"'
	@touch $@

$(PARALLEL)/.installed: $(PARALLEL)/.h5py $(KERNELS)
	$(PARALLEL)/bin/python $(PIP_INSTALL) --editable '.[test]'
	@touch $@
