# scripts/package.sh fills dist/stage and sets ARCH and VERSION.
name: cardd
arch: ${ARCH}
version: ${VERSION}
section: admin
priority: optional
maintainer: cardd maintainers
homepage: https://github.com/cardd/cardd
license: Apache-2.0
description: |-
  iSCSI target with a cache that the nodes of a cluster share
  cardd serves block volumes from shared storage. Its nodes pool their RAM and
  SSDs, so a block that any node has is not read from the shared disk again.
suggests: [multipath-tools, open-iscsi]
umask: 0o022
contents:
  - {src: dist/stage/cardd, dst: /usr/bin/cardd, file_info: {mode: 0o755}}
  - {dst: /etc/cardd, type: dir, file_info: {mode: 0o755}}
  - {src: conf/cardd.service, dst: /usr/lib/systemd/system/cardd.service}
  - {src: conf/cardd-attach@.service, dst: /usr/lib/systemd/system/cardd-attach@.service}
  - {src: packaging/cardd-generator, dst: /usr/lib/systemd/system-generators/cardd-generator, file_info: {mode: 0o755}}
  - {src: conf/60-cardd.rules, dst: /usr/lib/udev/rules.d/60-cardd.rules}
  - {src: conf/multipath.conf, dst: /etc/multipath/conf.d/cardd.conf, type: config|noreplace}
  - {src: conf/single.yaml, dst: /usr/share/cardd/single.yaml}
  - {src: conf/cluster.yaml, dst: /usr/share/cardd/cluster.yaml}
  - {src: conf/alerts.yaml, dst: /usr/share/cardd/alerts.yaml}
  - {src: conf/dashboard.json, dst: /usr/share/cardd/dashboard.json}
  - {src: dist/stage/man/*.gz, dst: /usr/share/man/man1/}
  - {src: dist/stage/cardd.bash, dst: /usr/share/bash-completion/completions/cardd}
  - {src: dist/stage/cardd.zsh, dst: /usr/share/zsh/vendor-completions/_cardd, packager: deb}
  - {src: dist/stage/cardd.zsh, dst: /usr/share/zsh/site-functions/_cardd, packager: rpm}
  - {src: dist/stage/cardd.fish, dst: /usr/share/fish/vendor_completions.d/cardd.fish}
  - {src: README.md, dst: /usr/share/doc/cardd/README.md}
  - {src: docs, dst: /usr/share/doc/cardd/docs, type: tree}
  - {src: LICENSE, dst: /usr/share/doc/cardd/copyright}
scripts:
  postinstall: packaging/postinstall.sh
  preremove: packaging/preremove.sh
overrides:
  deb:
    depends: [passwd]
  rpm:
    depends: [shadow-utils]
    suggests: [device-mapper-multipath, iscsi-initiator-utils]
