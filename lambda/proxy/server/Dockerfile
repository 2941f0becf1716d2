# The build copies this file to dist/proxy, which is the context to build it in.
ARG BASE_IMAGE=public.ecr.aws/docker/library/node:24-slim
FROM ${BASE_IMAGE}
WORKDIR /app
# COPY keeps file modes, so under a strict umask only the owner can read these.
COPY --chown=1000:1000 index.mjs bom.cdx.json ./
USER 1000:1000
HEALTHCHECK CMD ["node", "/app/index.mjs", "health"]
# V8 may size its young generation by the machine's memory, which can take the process past its container's limit.
ENTRYPOINT ["node", "--max-semi-space-size=8", "/app/index.mjs"]
