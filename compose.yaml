# DMT_USER=$(id -u):$(id -g) docker compose up watch     a hot folder on the GPU
# DMT_USER=$(id -u):$(id -g) docker compose run cpu      one pass on the CPU
# Make ./model, ./volumes and ./predictions first, or Docker creates them as root.
x-prediction: &prediction
  user: ${DMT_USER:-1000:1000}
  read_only: true
  network_mode: none
  cap_drop: [ALL]
  volumes:
    - ./model:/model:ro
    - ./volumes:/input:ro
    - ./predictions:/output

services:
  watch:
    <<: *prediction
    build: {context: ., target: gpu}
    image: nnunet-dmt
    command: [predict, /input, -o, /output, --device, "cuda:all", --watch, --log-json]
    restart: unless-stopped
    stop_grace_period: 1m
    healthcheck:
      test: [CMD, dmt-cli, doctor, --heartbeat, /output/.dmt/heartbeat]
      interval: 1m
      start_period: 2m
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}

  cpu:
    <<: *prediction
    profiles: [cpu]
    build: {context: ., target: cpu}
    image: nnunet-dmt:cpu
