# All six programs and nothing else: no shell, no package manager. From the repository's root:
#   docker build -f deploy/Dockerfile --build-arg VERSION=v0.1.0 -t hookflume:v0.1.0 .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY cmd cmd
COPY internal internal
COPY schemas schemas
COPY scripts/build scripts/build
ARG TARGETOS TARGETARCH VERSION=dev
RUN GOOS=$TARGETOS GOARCH=$TARGETARCH scripts/build "$VERSION" /out

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/ /usr/local/bin/
USER 65532:65532
ENV HOOKFLUME_OPS_LISTEN=:9090
EXPOSE 8080 9090
CMD ["hookflume", "--help"]
