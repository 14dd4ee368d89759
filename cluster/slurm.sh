#!/usr/bin/env bash
#SBATCH --job-name=oga-ray
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=a100:4
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=6G
#SBATCH --time=12:00:00
#SBATCH --requeue
#
# From the project's root on a shared file system, after `make setup`:
#
#   sbatch cluster/slurm.sh sweeps/dict_size.py --accelerator A100 --out "$PWD/results/dict_size"
#
# A requeued job resumes the sweep. Slurm ends the Ray processes with the job.
set -euo pipefail
export PATH="$PWD/.venv/bin:$PATH"

state=$(mktemp -d "$PWD/.ray-slurm-XXXXXX")
trap 'rm -rf "$state"' EXIT
python -c 'import secrets; print(secrets.token_hex(32), end="")' >"$state/token"
echo '{}' >"$state/ray_bootstrap_config.yaml" # With this in HOME, the head asks no cloud metadata address.
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH="$state/token"
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
export TRITON_CACHE_DIR="${TRITON_CACHE_DIR:-$HOME/.triton/cache}"

mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
# Ray's fixed ports would collide with those of another job on the node. So each job has three of its own.
port=$((20000 + SLURM_JOB_ID % 4000 * 3))
address="${hosts[0]}:$port"

start_ray() {
  srun --overlap --nodes=1 --ntasks=1 --nodelist="$1" env HOME="$state" \
    ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --min-worker-port=0 --max-worker-port=0 \
    --dashboard-agent-listen-port=$((port + 2)) "${@:2}" &
}

start_ray "${hosts[0]}" --head --port="$port" --dashboard-port=$((port + 1)) --dashboard-host=127.0.0.1
for attempt in $(seq 60); do
  if ray health-check --address="$address" 2>/dev/null; then break; fi
  if ((attempt == 60)) || [[ -z "$(jobs -r)" ]]; then
    echo "the Ray head on ${hosts[0]} did not start" >&2
    exit 1
  fi
  sleep 5
done
for host in "${hosts[@]:1}"; do
  start_ray "$host" --address="$address"
done

# The sweep takes on each node as it joins.
RAY_ADDRESS="$address" python "$@"
