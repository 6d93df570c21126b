#!/bin/bash
# One job, which requeues itself until the run is finished:
#
#     sbatch [--ntasks=N] [--time=T] single.sbatch [transition] INPUT.toml [flags of the command]
#
# Edit the account, the partition and the modules. `hpcsubset run INPUT.toml --dry-run` suggests N.

#SBATCH --account=my-project
#SBATCH --partition=compute

#SBATCH --job-name=hpcsubset
#SBATCH --ntasks=32
#SBATCH --ntasks-per-core=1
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

# The modules: whatever puts hpcsubset on PATH, unless it is there when you submit.
# module load python openmpi hdf5
# source ~/hpcsubset/.venv-parallel/bin/activate

program=$(command -v hpcsubset) || { echo "hpcsubset is not on PATH: edit the modules"; exit 2; }
if [[ -x ${program%/*}/hydra_pmi_proxy && -z $MPI4PY_LIBMPI ]]; then # the mpich wheel is in use
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
fi
if [[ $SLURM_CPUS_PER_TASK ]]; then # srun does not always take this over from sbatch
    export SRUN_CPUS_PER_TASK=${SRUN_CPUS_PER_TASK:-$SLURM_CPUS_PER_TASK}
fi

command=run
[[ ${1-} == transition ]] && { command=$1; shift; }

# After a lost rank, srun reports that it had to kill it. The other ranks then leave this file.
export HPCSUBSET_LOST_RANK_FILE=$PWD/.hpcsubset-$SLURM_JOB_ID-lost-rank

# Five minutes before the limit the ranks get SIGUSR1, write a checkpoint and exit 75.
srun --kill-on-bad-exit "$program" "$command" --resume "$@"
status=$?
rm "$HPCSUBSET_LOST_RANK_FILE" 2>/dev/null && status=75

# The cap keeps a job that is too short to make progress from using up the account.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < 200)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
