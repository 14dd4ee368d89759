# From the project's root: docker build -f cluster/Dockerfile -t oga-ray .
FROM python:3.11-slim

# Triton compiles its launcher with gcc. KubeRay's probes use wget. The launcher's autoscaler runs inside the
# head's container, and reaches new nodes by ssh and rsync.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev libgomp1 openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/oga-ray
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY oga_ray oga_ray
# On Linux, PyPI's torch is the CUDA build. It brings Triton and the CUDA libraries.
RUN pip install --no-cache-dir --constraint constraints.txt . boto3
COPY sweeps sweeps
COPY examples examples

# The launcher mounts the token into ~/.ray, which Docker would otherwise create for root.
RUN useradd --create-home --uid 1000 ray && install --directory --owner=ray /home/ray/.ray
USER ray
# The launcher reads HOME from the image, and takes /root if it is not there.
ENV HOME=/home/ray RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# A job that is stopped needs more than Ray's 3 s to store large snapshots.
ENV RAY_JOB_STOP_WAIT_TIME_S=120
# GKE mounts the driver there. NVIDIA_VISIBLE_DEVICES is left to the launcher: a pod would get every GPU of its node.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64 PATH=$PATH:/usr/local/nvidia/bin
