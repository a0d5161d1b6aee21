apiVersion: v2
name: cardd-csi
description: The CSI driver csi.cardd.io, for a cardd cluster that runs already. Install it once in a Kubernetes cluster.
type: application
version: 0.1.0
kubeVersion: ">=1.25.0-0"
