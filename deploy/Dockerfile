# From the repository's root:
#   docker build -f deploy/Dockerfile --build-arg TORCH_INDEX=URL -t kiss-mac:0.1.0 .
FROM python:3.11-bookworm AS build
# An index of PyTorch's CPU builds. The default index would add gigabytes of CUDA.
ARG TORCH_INDEX
ENV PATH=/opt/kiss/bin:$PATH
WORKDIR /src
COPY constraints.txt .
RUN python -m venv /opt/kiss \
    && pip install --no-cache-dir --constraint constraints.txt \
        --index-url "${TORCH_INDEX:?give the CPU index from the install page of PyTorch}" torch
COPY . .
# The install succeeds even when the fused learner does not compile, so check that it did.
RUN pip install --no-cache-dir --constraint constraints.txt . \
    && python -P -c "import node_agent.learner._fused"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home kiss \
    && install -d -o kiss -g kiss /var/lib/kiss
COPY --from=build /opt/kiss /opt/kiss
ENV PATH=/opt/kiss/bin:$PATH
USER 10001:10001
WORKDIR /var/lib/kiss
ENTRYPOINT ["kiss"]
CMD ["--help"]
