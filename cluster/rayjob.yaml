# kubectl apply --filename cluster/rayjob.yaml     (KubeRay 1.6 or newer)
# Push the image of cluster/Dockerfile first, and name it in place of YOUR-IMAGE.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distmcml-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distmcml
spec:
  # After the loss of the head, the job starts again and finds its run folder. So give each new
  # command a folder of its own. KubeRay retries any exit code but 0, and 3 is a verdict, such as a
  # spent budget, that no retry would change. So look for it in the log or in result.json.
  entrypoint: >-
    bash -c 'run=/runs/hopkins;
    if [ -e $run/run.json ]; then distmcml resume $run --keep-budget --address auto;
    else distmcml fit autologistic example:hopkins --eps 0.0001 --out $run --address auto; fi;
    code=$?; exit $((code == 3 ? 0 : code))'
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: head
              image: YOUR-IMAGE
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: distmcml-runs}
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR-IMAGE
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
