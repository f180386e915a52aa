#!/bin/bash
# Solves one job on the nodes of a Slurm allocation. From a folder that all nodes share, with
# `jcc` on PATH:
#
#   sbatch cluster/slurm.sh jobs/slit.toml --set problem.alpha=0.9
#
# If Slurm requeues the allocation, the run goes on from its checkpoints. The script asks for that
# itself before the time limit. To finish a run that has stopped, name its folder in place of a job:
#
#   sbatch cluster/slurm.sh jcc-runs/slurm-1234
#
# Afterwards, `jcc ui` or `jcc runs` in the same folder brings the run's records to MLflow.
#SBATCH --job-name=jcc
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail

export JCC_HOME=${JCC_HOME:-$PWD/jcc-runs}
export JCC_DEFER_TRACKING=1 # allocations on several machines must not write one SQLite file
run=$JCC_HOME/slurm-$SLURM_JOB_ID
if [[ -d ${1:-} ]]; then
    run=$1
fi

# Slurm requeues after a node's failure, but not at the time limit. A run that never gets as far as
# a checkpoint would go round for ever, so the restarts are counted.
requeue() {
    if ((${SLURM_RESTART_COUNT:-0} < 10)); then
        echo "The time limit is near. Requeueing, to go on from the checkpoints." >&2
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "The time limit is near. To finish the run: sbatch cluster/slurm.sh $run" >&2
    fi
}
trap requeue USR1

mkdir -p "$JCC_HOME"
meeting=$(mktemp -d "$JCC_HOME/.slurm-XXXXXX") # only this user can read it
trap 'rm -r "$meeting"; jcc cluster down; wait' EXIT

export RAY_AUTH_TOKEN_PATH=$meeting/token
unset RAY_AUTH_TOKEN
od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$RAY_AUTH_TOKEN_PATH"

workers=$((SLURM_JOB_NUM_NODES - 1))
others=(--exclude="$SLURMD_NODENAME" --cpu-bind=none)
host=127.0.0.1
if ((workers > 0)); then
    # This node's own name may stand for 127.0.1.1 here, so ask another how it sees us.
    host=$(srun --nodes=1 --ntasks=1 "${others[@]}" printenv SLURM_LAUNCH_NODE_IPADDR)
fi

jcc cluster down >/dev/null # what an allocation that was killed may have left on this node
head=$(jcc cluster up --host "$host" --json | sed -n 's/.*"ray_address": "\(.*\)".*/\1/p')

if ((workers > 0)); then
    # Slurm ends a step's processes with the step, so each step stays until the allocation ends.
    # shellcheck disable=SC2016
    srun --nodes="$workers" --ntasks="$workers" "${others[@]}" --no-kill bash -ec '
        trap "jcc cluster down" EXIT
        jcc cluster down >/dev/null
        jcc cluster up --join "$1"
        touch "$2/up-$SLURMD_NODENAME"
        while [[ -d $2 ]]; do sleep 1; done' worker "$head" "$meeting" &
    step=$!
    until (($(find "$meeting" -name 'up-*' | wc -l) == workers)); do
        if ((SECONDS > 300)) || ! kill -0 "$step" 2>/dev/null; then
            echo "Not every node joined the head at $head. See the errors above." >&2
            exit 1
        fi
        sleep 1
    done
fi

# In the background, as the shell takes no signal while it waits for a command in the foreground.
if [[ -e $run/run.json || -d ${1:-} ]]; then
    jcc resume "$run" --ray "$head" &
else
    jcc solve "$@" --ray "$head" --out "$run" &
fi
solver=$!
while kill -0 "$solver" 2>/dev/null; do
    wait "$solver" || true # a signal ends this early
done
wait "$solver"
