# For Ray's cluster launcher: a small head, and pre-emptible A100 nodes that scale from zero.
# Set the region, the two ImageIds and the Docker image. docs/cluster.md has the commands.
cluster_name: oga-ray
max_workers: 8
idle_timeout_minutes: 2

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: oga-ray:latest
  container_name: oga-ray
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      ImageId: ami-with-docker
  a100:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 96, GPU: 8, "accelerator_type:A100": 1}
    labels:
      ray.io/accelerator-type: A100
    node_config:
      InstanceType: p4d.24xlarge
      ImageId: ami-with-docker-and-nvidia-drivers
      InstanceMarketOptions: {MarketType: spot}

# Every node gets the token that `ray get-auth-token --generate` made on your machine.
file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands: []
head_setup_commands: []

head_start_ray_commands:
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379
