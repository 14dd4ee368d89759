#!/usr/bin/env bash
#SBATCH --job-name=oga-ray
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=a100:4
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=6G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#
# From the project's root on a shared file system, after `make setup`:
#
#   sbatch cluster/slurm.sh sweeps/dict_size.py --accelerator A100 --out "$PWD/results/dict_size"
#
# Two minutes before its time limit the job requeues itself, and the sweep then goes on from its snapshots.
# The job's exit status is the sweep's.
set -euo pipefail
export PATH="$PWD/.venv/bin:$PATH"
most_restarts=${OGA_MOST_RESTARTS:-30}

state=$(mktemp -d "$PWD/.ray-slurm-XXXXXX")
steps=() sweep='' is_out_of_time=false
# shellcheck disable=SC2317,SC2329  # The traps call these.
{
  stop_sweep() { [[ -z $sweep ]] || kill -TERM "$sweep" 2>/dev/null || true; }
  clean_up() {
    kill -TERM "${steps[@]}" 2>/dev/null || true
    rm -rf "$state"
  }
}
trap clean_up EXIT
trap 'is_out_of_time=true; stop_sweep' USR1
trap '[[ -n $sweep ]] || exit 143; stop_sweep' TERM

python -c 'import secrets; print(secrets.token_hex(32), end="")' >"$state/token"
echo '{}' >"$state/ray_bootstrap_config.yaml" # With this in HOME, the head asks no cloud metadata address.
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH="$state/token"
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
export RAY_JOB_STOP_WAIT_TIME_S=120 # A job that is stopped needs more than Ray's 3 s to store large snapshots.
export TRITON_CACHE_DIR="${TRITON_CACHE_DIR:-$HOME/.triton/cache}"

mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
# Ray's fixed ports would collide with those of another job on the node. So each job has four of its own.
port=$((20000 + SLURM_JOB_ID % 3000 * 4))
# Slurm's name for a node need not be one that resolves.
address="$(scontrol show node "${hosts[0]}" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p'):$port"

start_ray() {
  # srun does not inherit the number of cores in every version of Slurm.
  srun --overlap --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" env HOME="$state" \
    ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --min-worker-port=0 --max-worker-port=0 "${@:2}" &
  steps+=($!)
}

start_ray "${hosts[0]}" --head --disable-usage-stats --port="$port" --dashboard-host=127.0.0.1 \
  --dashboard-port=$((port + 1)) --dashboard-agent-listen-port=$((port + 2)) --ray-client-server-port=$((port + 3))
deadline=$((SECONDS + 300))
until ray health-check --address="$address" 2>/dev/null; do
  if ((SECONDS > deadline)) || ! kill -0 "${steps[0]}" 2>/dev/null; then
    echo "the Ray head on ${hosts[0]} did not start" >&2
    exit 1
  fi
  sleep 1
done
for host in "${hosts[@]:1}"; do
  start_ray "$host" --address="$address" --dashboard-agent-listen-port=0
done

# The sweep takes on each node as it joins. It runs in the background, as only then can a trap interrupt the wait.
status=1
if ! $is_out_of_time; then
  RAY_ADDRESS="$address" python "$@" &
  sweep=$!
  while kill -0 "$sweep" 2>/dev/null; do wait "$sweep" || true; done
  wait "$sweep" && status=0 || status=$?
fi
if $is_out_of_time && ((status != 0 && ${SLURM_RESTART_COUNT:-0} < most_restarts)); then
  echo "the time limit is near: requeueing job $SLURM_JOB_ID"
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
