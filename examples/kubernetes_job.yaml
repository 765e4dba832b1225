# One participant in each pod, on any cloud's Kubernetes: kubectl apply -f kubernetes_job.yaml
# Set the image, the number of participants, and a ReadWriteMany claim that holds the dataset.
apiVersion: batch/v1
kind: Job
metadata:
  name: qmrifit
spec:
  completionMode: Indexed
  completions: 12
  parallelism: 4
  # A pod that is evicted starts again, and skips the maps that it finished.
  backoffLimitPerIndex: 2
  template:
    spec:
      restartPolicy: Never
      securityContext:
        runAsUser: 1000
        fsGroup: 1000
      containers:
        - name: qmrifit
          image: qmrifit:0.2.0
          workingDir: /data
          command: [sh, -ec]
          args:
            - |
              set -- sub-*/
              shift "$JOB_COMPLETION_INDEX"
              exec qmrifit . derivatives/qmrifit participant --participant-label "${1%/}"
          resources:
            limits: { cpu: "4", memory: 8Gi }
          securityContext:
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: data, persistentVolumeClaim: { claimName: bids-dataset } }
        - { name: tmp, emptyDir: {} }
