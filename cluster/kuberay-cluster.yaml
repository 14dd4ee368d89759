# Scales from zero to 64 A100s. Set the image, the node selector and the volume claim for your cluster.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: oga-ray
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
  headGroupSpec:
    serviceType: ClusterIP  # Reach the dashboard with kubectl port-forward.
    rayStartParams:
      num-cpus: "0"
    template:
      spec:
        securityContext:
          fsGroup: 1000
        containers:
          - name: ray-head
            image: oga-ray:latest
            imagePullPolicy: IfNotPresent
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
            volumeMounts:  # The driver stores every run, so only the head needs the volume.
              - {name: results, mountPath: /results}
        volumes:
          - name: results
            persistentVolumeClaim:
              claimName: oga-results
  workerGroupSpecs:
    - groupName: a100
      replicas: 0
      minReplicas: 0
      maxReplicas: 64
      # With no worker running, these are all that tells the autoscaler which group has A100s.
      labels:
        ray.io/accelerator-type: A100
      resources:
        "accelerator_type:A100": "1"
      template:
        spec:
          nodeSelector:
            nvidia.com/gpu.product: NVIDIA-A100-SXM4-40GB
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray-worker
              image: oga-ray:latest
              imagePullPolicy: IfNotPresent
              resources:
                requests: {cpu: "8", memory: 48Gi, nvidia.com/gpu: 1}
                limits: {cpu: "8", memory: 48Gi, nvidia.com/gpu: 1}
