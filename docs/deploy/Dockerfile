# Not built by the project's CI, which has no Docker. From the repository's top:
#   docker build -f docs/deploy/Dockerfile -t pgjsonb-storaged .
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /pgjsonb-storaged ./cmd/pgjsonb-storaged && mkdir -m 700 /data

# There is no PostgreSQL in the image: give it PGJSONB_DSN.
FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /pgjsonb-storaged /
COPY --from=build --chown=65534:65534 /data /data
USER 65534:65534
ENV PGJSONB_DATA_DIR=/data TMPDIR=/data
EXPOSE 8100
ENTRYPOINT ["/pgjsonb-storaged"]
CMD ["serve"]
