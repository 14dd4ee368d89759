# From the project's root: docker build -f cluster/Dockerfile -t oga-ray .
FROM python:3.11-slim

# Triton compiles its launcher with gcc. KubeRay's probes use wget, and the cluster launcher rsync.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev libgomp1 rsync wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/oga-ray
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY oga_ray oga_ray
# On Linux, PyPI's torch is the CUDA build. It brings Triton and the CUDA libraries.
RUN pip install --no-cache-dir --constraint constraints.txt . boto3
COPY sweeps sweeps
COPY examples examples

RUN useradd --create-home --uid 1000 ray
USER ray
ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 NVIDIA_DRIVER_CAPABILITIES=compute,utility
