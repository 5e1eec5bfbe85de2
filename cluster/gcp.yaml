# From the checkout's root, on a machine that reaches the subnet:  ray up cluster/gcp.yaml
# Fill in each value that begins with YOUR. docs/clusters.md has the steps.
cluster_name: distmcml
auth_mode: token
max_workers: 16
upscaling_speed: 16
idle_timeout_minutes: 5

provider:
  type: gcp
  project_id: YOUR-PROJECT
  region: us-west1
  availability_zone: us-west1-a
  use_internal_ips: true
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  # It holds the run folder, so it is no spot machine, and its cores are left to the coordinator.
  head:
    resources: {CPU: 0}
    node_config:
      machineType: n2-standard-4
      # With no accessConfigs, a node has no public address. The subnet needs Cloud NAT for pip.
      networkInterfaces: &interfaces
        - subnetwork: regions/us-west1/subnetworks/YOUR-SUBNET
      disks: &disks
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 100
            sourceImage: projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64
  worker:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 16}
    node_config:
      machineType: n2-standard-16
      scheduling:
        - preemptible: true
      networkInterfaces: *interfaces
      disks: *disks

file_mounts:
  ~/distmcml: .
rsync_exclude: ["**/.git", "**/.venv", "**/__pycache__"]
rsync_filter: [.gitignore]
initialization_commands:
  - cloud-init status --wait || true
  - sudo apt-get update -qq && sudo apt-get install -y -qq python3-venv rsync
setup_commands:
  - bash ~/distmcml/cluster/install
head_setup_commands: []
worker_setup_commands: []

# The dashboard stays on the head's loopback. 'ray dashboard' reaches it through SSH.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
