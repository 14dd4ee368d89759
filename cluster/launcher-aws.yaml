# For Ray's cluster launcher: a small head, and pre-emptible A100 nodes that scale from zero.
# Set the region, the two ImageIds (with NVIDIA driver 580 or later) and the Docker image.
# docs/cluster.md has the commands.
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
  # The launcher passes only --runtime=nvidia, which by itself gives a container no GPU.
  worker_run_options: ["--env NVIDIA_VISIBLE_DEVICES=all"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      ImageId: ami-with-docker
      BlockDeviceMappings:  # The image holds the CUDA libraries, and does not fit an AMI's own disk.
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 100}}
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
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 100}}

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
