#!/bin/bash
# A job array over a scan. Task K runs point K into SCAN-K.h5, and requeues itself until finished:
#
#     sbatch [--array=0-LAST] [--ntasks=N] array.sbatch SCAN.toml [flags of hpcsubset run]
#     hpcsubset analyze SCAN-*.h5
#
# Edit the account, the partition and the modules. `hpcsubset run SCAN.toml --dry-run` lists the
# points; the array below covers those of scan.toml. With --output NAME.h5 the files are NAME-K.h5.

#SBATCH --account=my-project
#SBATCH --partition=compute

#SBATCH --job-name=hpcsubset
#SBATCH --array=0-8
#SBATCH --ntasks=2
#SBATCH --ntasks-per-core=1
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%A_%a.log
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

scan=$(basename "${1:?name the input file of a scan}" .toml)
point=${SLURM_ARRAY_TASK_ID:?submit this script with sbatch}
previous=
for word; do
    [[ $previous == --output || $word == --output=* ]] && scan=${word#--output=}
    [[ ${word%%=*} == --point ]] && { echo "choose points with sbatch --array, not --point"; exit 2; }
    previous=$word
done

# After a lost rank, srun reports that it had to kill it. The other ranks then leave this file.
export HPCSUBSET_LOST_RANK_FILE=$PWD/.hpcsubset-$SLURM_JOB_ID-lost-rank

# Five minutes before the limit the ranks get SIGUSR1, write a checkpoint and exit 75.
srun --kill-on-bad-exit "$program" run --resume "$@" --point "$point" --output "${scan%.h5}-$point.h5"
status=$?
rm "$HPCSUBSET_LOST_RANK_FILE" 2>/dev/null && status=75

# The cap keeps a job that is too short to make progress from using up the account.
# One task's SLURM_JOB_ID is that of the whole array, so the task is named in full.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < 200)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$point"
fi
exit "$status"
