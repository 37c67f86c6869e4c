# .ci/container.py follows these steps without Docker. The image itself has not been built.
FROM python:3.11-slim
COPY setup.cfg pyproject.toml README.md LICENSE /source/
COPY dwiatlas /source/dwiatlas
RUN pip install --no-cache-dir /source && rm -r /source
ENV NO_ET=1
WORKDIR /data
# It takes a command, or the BIDS App form: /bids /out group.
ENTRYPOINT ["dwiatlas"]
