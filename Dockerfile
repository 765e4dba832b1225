ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS system
COPY containers/install.sh /install.sh
RUN sh /install.sh system && rm /install.sh

FROM system AS build
COPY pyproject.toml uv.lock README.md LICENSE /source/
COPY containers/install.sh /source/containers/
COPY qmrifit /source/qmrifit
RUN sh /source/containers/install.sh qmrifit

FROM system
COPY --from=build /opt/qmrifit /opt/qmrifit

ARG VERSION=0.2.0
ARG REVISION=unknown
# The name that GeneratedBy records. Give the one that you tag the image with.
ARG IMAGE=qmrifit:${VERSION}
LABEL org.opencontainers.image.title="qmrifit" \
      org.opencontainers.image.description="A BIDS App that turns quantitative MRI scans into maps" \
      org.opencontainers.image.authors="The qmrifit developers" \
      org.opencontainers.image.licenses="BSD-3-Clause" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"

# An arbitrary UID has no home, and a volume stays writable when the root is read-only.
ENV PATH=/opt/qmrifit/bin:/usr/local/bin:/usr/bin:/bin \
    LANG=C.UTF-8 \
    HOME=/tmp \
    QMRIFIT_IMAGE=${IMAGE}
VOLUME /tmp

ENTRYPOINT ["qmrifit"]
CMD ["--help"]
