# A Ray cluster on Kubernetes, for the KubeRay operator 1.6 or later.
# Build and push the image (see Dockerfile), and put its name in the three places below. Then:
#
#   kubectl apply -f cluster/kuberay.yaml
#   kubectl port-forward service/jcc-head-svc 8265 &
#   export RAY_AUTH_TOKEN=$(kubectl get secret jcc -o jsonpath='{.data.auth_token}' | base64 -d)
#   jcc submit jobs/slit.toml --address http://127.0.0.1:8265
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: jcc-runs
spec:
  accessModes: [ReadWriteMany] # every pod writes chunks; the volume must support file locks
  resources:
    requests:
      storage: 100Gi
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: jcc
spec:
  rayVersion: 2.61.0
  authOptions:
    mode: token
  headGroupSpec:
    rayStartParams:
      num-cpus: "0" # its cores are for the jobs' drivers
    template:
      spec:
        securityContext: { runAsNonRoot: true, fsGroup: 1000 }
        # fsGroup does not apply to most shared volumes. Where pods may not be root, or the volume
        # squashes root, have it made writable for user 1000, and remove this container.
        initContainers:
          - name: own-the-volume
            image: registry.example/jcc-dist:0.1.0
            command: [chown, "1000:1000", /runs]
            securityContext:
              runAsNonRoot: false
              runAsUser: 0
              allowPrivilegeEscalation: false
              capabilities: { drop: [ALL], add: [CHOWN] }
            volumeMounts:
              - { name: runs, mountPath: /runs }
        containers:
          - name: ray-head
            image: registry.example/jcc-dist:0.1.0
            env:
              # Add MLFLOW_TRACKING_URI to use a server instead of the database in there.
              - { name: JCC_HOME, value: /runs }
            ports:
              - { name: gcs-server, containerPort: 6379 }
              - { name: dashboard, containerPort: 8265 }
            resources:
              limits: { cpu: "4", memory: 16Gi }
            volumeMounts:
              - { name: runs, mountPath: /runs }
        volumes:
          - name: runs
            persistentVolumeClaim: { claimName: jcc-runs }
  workerGroupSpecs:
    - groupName: workers
      replicas: 2
      minReplicas: 2
      maxReplicas: 2
      rayStartParams: {}
      template:
        spec:
          securityContext: { runAsNonRoot: true, fsGroup: 1000 }
          containers:
            - name: ray-worker
              image: registry.example/jcc-dist:0.1.0
              resources:
                limits: { cpu: "8", memory: 32Gi }
              volumeMounts:
                - { name: runs, mountPath: /runs }
          volumes:
            - name: runs
              persistentVolumeClaim: { claimName: jcc-runs }
