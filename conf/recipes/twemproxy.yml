# Shards keys over two groups. Each server line has the address of a group's primary and the
# group's name in Sentinel. Keys are placed by that name, so a failover moves none of them.
regent:
  listen: 127.0.0.1:22121
  redis: true
  hash: murmur
  hash_tag: "{}"
  distribution: ketama
  auto_eject_hosts: false
  timeout: 5000
  servers:
    - 192.0.2.11:6379:1 shard1
    - 192.0.2.21:6379:1 shard2
