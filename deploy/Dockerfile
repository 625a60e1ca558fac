# Build it from the top of the repository: docker build -f deploy/Dockerfile -t syncpoint .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X github.com/syncpoint-go/syncpoint/internal/program/process.version=$VERSION" -o /out/ ./cmd/...

# Alpine has the certificate authorities, and wget for health checks.
FROM alpine:3.22
RUN mkdir /data && chown 65532:65532 /data
COPY --from=build /out/ /usr/local/bin/
USER 65532:65532
WORKDIR /data
CMD ["coord", "serve"]
