# The image for kuberay.yaml. From the top of a checkout:
#
#   docker build -f cluster/Dockerfile -t REGISTRY/jcc-dist:0.1.0 .
FROM python:3.11-slim

# KubeRay's health probes call wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/jcc-dist
COPY pyproject.toml constraints.txt README.md ./
COPY jcc_dist jcc_dist
COPY jobs jobs
RUN pip install --no-cache-dir -c constraints.txt '.[s3]' && useradd --create-home --uid 1000 jcc

USER 1000
WORKDIR /home/jcc
# With this file in its home, Ray asks no cloud's metadata service where it runs.
RUN echo '{}' > ray_bootstrap_config.yaml
# Compiled code depends on the processor, so it is kept on the volume that all pods share, and not
# in the image. The first pod of each kind compiles for all later ones.
ENV RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL="" \
    MLFLOW_DISABLE_TELEMETRY=true \
    NUMBA_CACHE_DIR=/runs/.numba
