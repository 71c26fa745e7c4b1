# docker build -t pufe .
# docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD:/data" pufe mpirun -n 2 pufe scf INPUT
FROM debian:12-slim

COPY . /opt/pufe
RUN PIP_NO_CACHE_DIR=1 /opt/pufe/scripts/setup \
    && apt-get purge -qq --autoremove gcc libc6-dev >/dev/null \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /opt/pufe/build \
    && chmod -R a+rX /opt/pufe \
    && useradd --create-home --uid 1000 pufe \
    && install -d -o pufe -g pufe /data

ENV PATH=/opt/pufe/.venv/bin:/usr/local/bin:/usr/bin:/bin
# Apptainer shows the user's home, whose Python packages must not replace the image's.
ENV PYTHONNOUSERSITE=1
# In containers a rank may be forbidden to read another's memory.
ENV OMPI_MCA_btl_vader_single_copy_mechanism=none
USER pufe
WORKDIR /data
CMD ["pufe", "scf"]
