#!/bin/bash
# A run on this machine, one rank per core. Stop it with Ctrl-C; the same command continues it:
#
#     [RANKS=N] local.sh [transition] INPUT.toml [flags of the command]
set -eu

command=run
[[ ${1-} == transition ]] && { command=$1; shift; }

# After `make setup` this works without activating the environment.
command -v hpcsubset >/dev/null || PATH=$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH

# The cores that this shell may use. A second thread of a core adds little.
cores() {
    local allowed range cpu
    allowed=$(awk '/^Cpus_allowed_list/ {print $2}' /proc/self/status 2>/dev/null) || true
    [[ $allowed ]] || { sysctl -n hw.physicalcpu 2>/dev/null || getconf _NPROCESSORS_ONLN; return; }
    for range in ${allowed//,/ }; do
        for ((cpu = ${range%-*}; cpu <= ${range#*-}; cpu++)); do
            cat "/sys/devices/system/cpu/cpu$cpu/topology/thread_siblings_list" 2>/dev/null ||
                echo "$cpu"
        done
    done | sort -u | wc -l
}

# A rank for each of them, or fewer under a container's quota or with the user's BLAS threads.
ranks() {
    local count quota period threads=${OPENBLAS_NUM_THREADS:-${OMP_NUM_THREADS:-1}}
    count=$(cores)
    if read -r quota period 2>/dev/null </sys/fs/cgroup/cpu.max && [[ $quota != max ]]; then
        count=$((quota / period < count ? quota / period : count))
    fi
    [[ $threads =~ ^[1-9][0-9]*$ ]] && count=$((count / threads))
    echo $((count > 1 ? count : 1))
}

# Open MPI would bind the ranks to the first cores of the machine, whichever this shell was given.
export OMPI_MCA_hwloc_base_binding_policy=${OMPI_MCA_hwloc_base_binding_policy:-none}

# After Ctrl-C, Open MPI kills its ranks too soon for a checkpoint. So mpirun gets a process group
# that the terminal does not signal, and is sent SIGUSR1 instead. A second Ctrl-C ends it at once.
set -m
mpirun -n "${RANKS:-$(ranks)}" hpcsubset "$command" --resume "$@" </dev/null &
job=$!
set +m
trap 'kill -USR1 $job; trap "kill $job" INT' INT
trap 'kill -USR1 $job' TERM HUP USR1

set +e
while wait $job; status=$?; kill -0 $job 2>/dev/null; do :; done # a signal ends a wait early
exit $status
