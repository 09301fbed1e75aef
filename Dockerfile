# docker build -t nnunet-dmt .                        prediction on a GPU (driver 580 or later)
# docker build -t nnunet-dmt:cpu --target cpu .       prediction on a CPU
# docker build -t nnunet-dmt:train --target train .   training and export

ARG BASE=python:3.11.14-slim-bookworm

FROM ${BASE} AS base
# Kernels are compiled for the x86-64 baseline, and only read afterwards.
ENV PATH=/opt/dmt/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/opt/dmt/kernels \
    NUMBA_CPU_NAME=generic \
    ORT_DISABLE_TELEMETRY=1 \
    PYTHONUNBUFFERED=1 \
    HOME=/tmp \
    USER=dmt
WORKDIR /source
COPY pyproject.toml nnunet_dmt_trainers.pth README.md LICENSE ./
COPY docker docker
COPY nnunet_dmt nnunet_dmt
COPY export export
COPY cli cli
ENTRYPOINT ["dmt-cli"]

FROM base AS train
# torch.compile builds its kernels with a C++ compiler.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/* \
    && sh docker/install.sh train /opt/dmt \
    && install -d -m 1777 /work
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /work
USER 1000:1000
CMD ["doctor"]

FROM base AS cpu
RUN sh docker/install.sh cpu /opt/dmt && install -d -m 1777 /output
ENV DMT_MODEL=/model
WORKDIR /output
USER 1000:1000
CMD ["predict", "/input", "-o", "/output", "--device", "cpu"]

FROM base AS gpu
RUN sh docker/install.sh gpu /opt/dmt && install -d -m 1777 /output
ENV DMT_MODEL=/model \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /output
USER 1000:1000
CMD ["predict", "/input", "-o", "/output", "--device", "cuda"]
