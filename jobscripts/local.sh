#!/bin/bash
# A run on this machine, one rank a core. Stop it with Ctrl-C; the same command continues it:
#
#     [RANKS=N] local.sh INPUT.toml [flags of hpcsubset run]
set -eu

# After `make setup` this works without activating the environment.
command -v hpcsubset >/dev/null || PATH=$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH

cores() { # the physical ones: a second thread of a core adds little, and Open MPI refuses it
    if command -v lscpu >/dev/null; then
        lscpu --parse=socket,core | grep -v '^#' | sort -u | wc -l
    else
        sysctl -n hw.physicalcpu
    fi
}

exec mpirun -n "${RANKS:-$(cores)}" hpcsubset run --resume "$@"
