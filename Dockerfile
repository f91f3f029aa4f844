# The CUDA release is the one that the pinned torch was built for. torch brings its own CUDA
# libraries, so the small "base" flavour is enough. containers/build-cpu.sh builds without CUDA.
ARG BASE_IMAGE=nvidia/cuda:13.0.1-base-ubuntu24.04

FROM ${BASE_IMAGE} AS python
# Python's version is the base image's; apt keeps no older one to pin to.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
COPY containers/requirements.txt pyproject.toml README.md LICENSE /source/
COPY pydra_difusion /source/pydra_difusion
# A wheel in containers/wheels wins over the index. The secret is for a proxy's certificate.
RUN --mount=type=bind,source=containers,target=/containers \
    --mount=type=secret,id=ca,required=false \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m venv /opt/difusion \
    && /opt/difusion/bin/pip install --no-cache-dir --find-links /containers/wheels \
        --requirement /source/requirements.txt /source

FROM python AS final
COPY --from=build /opt/difusion /opt/difusion
# No home is needed. Apptainer shares the host's, whose Python packages must not leak in.
ENV PATH=/opt/difusion/bin:$PATH PYTHONNOUSERSITE=1 PYTHONDONTWRITEBYTECODE=1 NO_ET=1
USER 1000:1000
ENTRYPOINT ["difusion"]
CMD ["--help"]
