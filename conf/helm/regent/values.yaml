image:
  # Where you have pushed what `scripts/image` builds.
  repository: regent
  # The chart's appVersion, unless this is set.
  tag: ""
  pullSecrets: []

# From 3 to 15. Read docs/group.md before you lower it.
members: 3
# The name that Sentinel clients ask for.
groupName: main
clusterDomain: cluster.local

# A Secret of your own, with the keys `password` and `group-secret`. Without one, the chart makes
# both once. That needs `helm install`: a tool that only renders would make new ones each time.
existingSecret: ""

# More lines for regent.conf, such as `maxmemory 1gb`.
config: ""

storage:
  size: 8Gi
  # The cluster's default, unless this is set.
  className: ""

resources: {}
nodeSelector: {}
tolerations: []
# Without this, the members prefer to be on different nodes.
affinity: {}
podAnnotations: {}
