# A few machines over SSH, for Ray's cluster launcher. From the top of a checkout:
#
#   ray up cluster/launcher.yaml           # also copies ~/.ray/auth_token, made if need be
#   ray dashboard cluster/launcher.yaml    # forwards port 8265; leave it running
#   jcc submit jobs/slit.toml --address http://127.0.0.1:8265
#   ray down cluster/launcher.yaml         # stops the head; workers follow a minute later
#
# Fill in the hosts and the user. Every machine needs Python 3.11 or later, rsync, and the same
# folder at /shared. The launcher ends every Ray process on them, so they must be yours alone.
cluster_name: jcc

provider:
  type: local
  head_ip: head.example
  worker_ips: [worker-1.example, worker-2.example]

auth:
  ssh_user: jcc
  ssh_private_key: ~/.ssh/id_ed25519

min_workers: 2
max_workers: 2

file_mounts:
  ~/jcc-dist: .
rsync_exclude: [.git, .venv, jcc-runs]

setup_commands:
  - python3 -m venv ~/jcc-env
  - cd ~/jcc-dist && ~/jcc-env/bin/pip install --quiet -c constraints.txt '.[s3]'
  # `ray down` runs a bare `ray stop` on the head, and goes on in silence if there is no `ray`.
  - grep -qs jcc-env ~/.bashrc || echo 'export PATH=~/jcc-env/bin:$PATH' >> ~/.bashrc

# Jobs inherit the head's variables. SQLite is safest on the head's own disk.
head_start_ray_commands:
  - ~/jcc-env/bin/ray stop
  - >-
    . ~/jcc-env/bin/activate &&
    JCC_HOME=/shared/jcc-runs MLFLOW_TRACKING_URI=sqlite:///$HOME/mlflow.db
    RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/jcc-env/bin/ray stop
  - . ~/jcc-env/bin/activate && ray start --address=$RAY_HEAD_IP:6379
