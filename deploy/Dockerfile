# From the repository's root:
#   docker build -f deploy/Dockerfile -t kiss-mac:0.2.0 .

# Both need the same python3 at the same path. The first also needs venv, the headers and a C
# compiler, and the second useradd.
ARG BUILD_IMAGE=python:3.11-bookworm
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BUILD_IMAGE} AS build
ENV PATH=/opt/kiss/bin:$PATH
WORKDIR /src
COPY constraints.txt pyproject.toml ./
COPY deploy/requirements.py deploy/
# PyTorch is left out unless this names an index of it. The default index has the CUDA builds.
ARG TORCH_INDEX
RUN python3 -m venv /opt/kiss \
    && python deploy/requirements.py > requirements.txt \
    && pip install --no-cache-dir --requirement requirements.txt \
    && if [ -n "$TORCH_INDEX" ]; then \
        pip install --no-cache-dir --constraint constraints.txt --index-url "$TORCH_INDEX" torch; \
    fi
COPY . .
# The install succeeds even when the C extensions do not compile, so check that they did.
RUN pip install --no-cache-dir --no-deps . \
    && python -P -c "import node_agent.learner._fused, radio_bridge.iq.modem._native"

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --user-group --no-create-home kiss \
    && install -d -o kiss -g kiss /var/lib/kiss
COPY --from=build /opt/kiss /opt/kiss
ENV PATH=/opt/kiss/bin:$PATH
USER 10001:10001
WORKDIR /var/lib/kiss
ENTRYPOINT ["kiss"]
CMD ["--help"]
