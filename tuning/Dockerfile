# From the root of the repository:
#   docker build -f tuning/Dockerfile -t slotwise .
#   docker run --security-opt seccomp=tuning/seccomp.json --ulimit memlock=-1 \
#       -p 127.0.0.1:6379:6379 -v slotwise:/data slotwise --requirepass SECRET
# Protected mode stays on, so clients outside the container need a password to be set.

FROM rust:1-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
COPY benches benches
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
RUN useradd --system slotwise && install -d -o slotwise /data
COPY --from=build /installed/bin/slotwise /usr/local/bin/
USER slotwise
WORKDIR /data
VOLUME /data
EXPOSE 6379
ENTRYPOINT ["slotwise"]
