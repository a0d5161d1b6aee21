# One node that serves one volume to a network. Every key is in docs/config.md.
pool: /srv/cardd

iscsi:
  listen: ":3260"

cache:
  memory: 1GiB

volumes:
  - name: data
    size: 100GiB             # a sparse file, /srv/cardd/data.img
    allow: [10.0.0.0/24]     # without allow or chap, only loopback may log in
