# From the checkout's root:  docker build --file cluster/Dockerfile --tag distmcml .
FROM python:3.11-slim-bookworm

# KubeRay's probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 distmcml
USER 1000
WORKDIR /home/distmcml
ENV HOME=/home/distmcml PATH=/home/distmcml/distmcml-env/bin:$PATH RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0

COPY --chown=1000 pyproject.toml constraints.txt README.md LICENSE checkout/
COPY --chown=1000 cluster/install checkout/cluster/
COPY --chown=1000 distmcml checkout/distmcml
# KubeRay starts Ray in a login shell, which sets PATH anew.
RUN PIP_NO_CACHE_DIR=1 bash checkout/cluster/install && echo "export PATH=$PATH" >>.profile
# The kernels serve nodes with the processor that built the image. Others compile their own.
RUN distmcml compile

CMD ["distmcml", "doctor"]
