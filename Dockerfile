# docker build -t fcn-dolfinx .
# mkdir -p results && docker run --rm --user "$(id -u)" -v "$PWD/results:/app/results" fcn-dolfinx
FROM mambaorg/micromamba:2.3.2

COPY --chown=$MAMBA_USER:$MAMBA_USER environment.yml /tmp/environment.yml
RUN micromamba install --yes --name base --file /tmp/environment.yml \
    && micromamba clean --all --yes

COPY --chown=$MAMBA_USER:$MAMBA_USER . /app
WORKDIR /app
ARG MAMBA_DOCKERFILE_ACTIVATE=1
RUN python -m pip install --no-deps --no-build-isolation --no-index . \
    && mkdir -p results && chmod 777 results

# The caches go where any --user can write. PATH also serves Apptainer, which skips the entry point.
ENV PATH=/opt/conda/bin:$PATH \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

USER $MAMBA_USER
CMD ["mpirun", "-n", "8", "python", "-m", "fcn_dolfinx", "problems/huxley2d.py"]
