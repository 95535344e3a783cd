# From the root of the checkout: docker build -f ops/Dockerfile -t clewdb:0.2.0-dev .
ARG BUILDER=docker.io/library/rust:1.95-bookworm
ARG BASE=docker.io/library/debian:bookworm-slim

FROM ${BUILDER} AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path node --root /out

FROM ${BASE}
COPY --from=build /out/bin/clewdb /usr/local/bin/clewdb
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/clewdb /var/lib/clewdb-key
USER 10001:10001
# The node keeps its data in ./clewdb-data, where client commands find admin.token too.
WORKDIR /var/lib/clewdb
VOLUME /var/lib/clewdb
# HTTP stays off until it is given a certificate or CLEWDB_HTTP_BEHIND_PROXY.
# [::] is every interface, over IPv4 and IPv6. Client commands take the loopback that there is.
ENV CLEWDB_LISTEN=[::]:7433
ENV CLEWDB_ADDR=127.0.0.1:7433,[::1]:7433
EXPOSE 7433/udp 7433/tcp
HEALTHCHECK --interval=5s --start-period=60s CMD ["clewdb", "storage", "status"]
ENTRYPOINT ["clewdb"]
CMD ["serve"]
