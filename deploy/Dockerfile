# From the repository's root: docker build -f deploy/Dockerfile -t skyledger:0.1.0 .
FROM python:3.11-slim
COPY pyproject.toml constraints.txt README.md /source/
COPY cli /source/cli
COPY processors /source/processors
COPY scenarios /source/scenarios
COPY schemas /source/schemas
COPY streams /source/streams
RUN pip install --no-cache-dir --constraint /source/constraints.txt '/source[solve]' && rm -rf /source \
    && useradd --create-home --uid 10001 skyledger
USER 10001
# Compile the kernels now, so that a worker starts in seconds.
RUN python -c "from skyledger.streams.warm_up import warm_up; warm_up()"
EXPOSE 8470
ENTRYPOINT ["skyledger"]
CMD ["serve"]
