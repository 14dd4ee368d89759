# One sweep on the cluster of kuberay-cluster.yaml. Creating the job again resumes the sweep.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: oga-dict-size
spec:
  clusterSelector:
    ray.io/cluster: oga-ray
  entrypoint: python /opt/oga-ray/sweeps/dict_size.py --accelerator A100 --wait 1800 --out /results/dict_size
