#!/bin/bash
# Solves one job on the nodes of a Slurm allocation. From a folder that all nodes share, with
# `jcc` on PATH:
#
#   sbatch cluster/slurm.sh jobs/slit.toml --set problem.alpha=0.9
#
# If Slurm requeues the allocation, the run goes on from its checkpoints. Afterwards, `jcc ui` or
# `jcc runs` in the same folder brings its records to MLflow.
#SBATCH --job-name=jcc
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

export JCC_HOME=${JCC_HOME:-$PWD/jcc-runs}
export JCC_DEFER_TRACKING=1 # allocations on several machines must not write one SQLite file
run=$JCC_HOME/slurm-$SLURM_JOB_ID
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

if [[ -e $run/run.json ]]; then
    jcc resume "$run" --ray "$head"
else
    jcc solve "$@" --ray "$head" --out "$run"
fi
