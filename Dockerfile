FROM node:20-slim AS build
WORKDIR /app
COPY package.json package-lock.json tsconfig.json ./
COPY planner planner
COPY runtime runtime
COPY server server
COPY scripts scripts
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM node:20-slim
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY package.json ./
COPY bin bin
COPY examples examples
RUN mkdir /data && chown node /data
USER node
# Listening beyond loopback needs a token, which whoever runs the image must give.
ENV WEIR_HOST=0.0.0.0 WEIR_DATA_DIR=/data
VOLUME /data
EXPOSE 8470
HEALTHCHECK --interval=10s CMD ["node", "-e", "fetch('http://127.0.0.1:8470/healthz').then((reply) => process.exit(reply.ok ? 0 : 1))"]
ENTRYPOINT ["node", "bin/weir.js"]
CMD ["serve"]
