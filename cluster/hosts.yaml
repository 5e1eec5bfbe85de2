# From the checkout's root:  ray up cluster/hosts.yaml
# Fill in each value that begins with YOUR. docs/clusters.md has the steps.
# The hosts need rsync, Python 3.11 or newer with venv, and a network that strangers cannot reach.
# Starting the cluster ends any other Ray that this user runs on them.
cluster_name: distmcml
auth_mode: token

provider:
  type: local
  head_ip: YOUR-HEAD
  worker_ips: [YOUR-FIRST-WORKER, YOUR-SECOND-WORKER]
auth:
  ssh_user: YOUR-USER
  # The head gets a copy, to start the workers with. Make a key for this cluster alone.
  ssh_private_key: ~/.ssh/distmcml

file_mounts:
  ~/distmcml: .
rsync_exclude: ["**/.git", "**/.venv", "**/__pycache__"]
rsync_filter: [.gitignore]
setup_commands:
  - bash ~/distmcml/cluster/install

# The dashboard stays on the head's loopback. 'ray dashboard' reaches it through SSH.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
