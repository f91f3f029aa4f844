# CUDA 12.6 serves GPUs from Maxwell to Hopper, on driver 525 or later. For Blackwell, give
# --build-arg CUDA=13.0.1. containers/build-cpu.sh builds without CUDA.
ARG CUDA=12.6.3
# torch brings its own CUDA libraries. NVIDIA's bases would add only NVIDIA_REQUIRE_CUDA, for which
# Docker refuses drivers that torch can use.
ARG BASE_IMAGE=ubuntu:24.04

FROM ${BASE_IMAGE} AS python
# The versions are the base image's; apt keeps no older ones to pin to.
# Matplotlib has its own fonts, and fc-list, which MRtrix3 brings, complains on a read-only root.
# dwidenoise is licensed for non-commercial use only, so no layer may hold it.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates mrtrix3 python3 python3-venv \
    && rm -rf /var/lib/apt/lists/* /usr/bin/fc-list \
    && find /usr -name 'dwidenoise*' -delete

FROM python AS build
ARG CUDA
COPY pyproject.toml README.md LICENSE /source/
COPY pydra_difusion /source/pydra_difusion
# The secret is for a proxy's certificate.
RUN --mount=type=bind,source=containers,target=/containers \
    --mount=type=secret,id=ca,required=false \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m venv /opt/difusion \
    && PATH=/opt/difusion/bin:$PATH /containers/install.sh "$CUDA" /source \
    && install -m 755 /containers/entrypoint.py /opt/difusion/bin/entrypoint

FROM python AS final
COPY --from=build /opt/difusion /opt/difusion
# No home is needed. Apptainer shares the host's, whose Python packages must not leak in. It also
# passes on each of the host's variables that the image does not set, so some are set to nothing.
ENV PATH=/opt/difusion/bin:$PATH PYTHONNOUSERSITE=1 PYTHONDONTWRITEBYTECODE=1 NO_ET=1 \
    PYTHONHOME="" PYTHONPATH="" LD_PRELOAD=""
# What NVIDIA's container runtime is to bring in, and where some hosts mount the driver.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/local/nvidia/lib64
USER 1000:1000
ENTRYPOINT ["/opt/difusion/bin/entrypoint"]
CMD ["--help"]
