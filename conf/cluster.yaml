# One of three nodes on an NFS share. The others differ only in "node" and
# "cluster.listen". Every key is in docs/config.md.
node: a
pool: /mnt/nfs/cardd

iscsi:
  listen: ":3260"

cluster:
  listen: 10.0.0.1:7946      # the next port, 7947, carries blocks and Raft
  join: [10.0.0.1:7946, 10.0.0.2:7946, 10.0.0.3:7946]
  expect: 3
  key_file: cluster.key      # from "cardd keygen"; the same on every node

cache:
  memory: 4GiB
  disk: {path: /mnt/ssd/cardd.cache, size: 100GiB}

# For volumes with `write: back`.
journal: {path: /mnt/ssd/cardd.journal, size: 16GiB}

volumes:
  # An image to clone: cardd volume create vm1 --from debian
  - name: debian
    backend: /mnt/nfs/cardd/debian.qcow2
    format: qcow2
    read_only: true
    allow: [10.0.0.0/24]

  - name: db
    backend: /mnt/nfs/cardd/db.img
    size: 100GiB
    write: back
    iops: 3000
    bandwidth: 125MiB
    allow: ["iqn.1993-08.org.debian:01:*", 10.0.0.0/24]
    chap: {user: db, secret_file: db.secret}
