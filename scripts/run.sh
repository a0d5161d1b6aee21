#!/usr/bin/env bash
# Usage: run.sh CARDD
# Runs three nodes on loopback with one writable volume, until Ctrl-C.
# The environment moves them: RUN_DIR, and the first of three ISCSI_PORTs,
# three ADMIN_PORTs and six CLUSTER_PORTs.
set -euo pipefail

cardd=$1
dir=${RUN_DIR:-.run}
iscsi=${ISCSI_PORT:-3260}
admin=${ADMIN_PORT:-9260}
cluster=${CLUSTER_PORT:-7946}
nodes=(a b c)
pids=()
target=iqn.2026-12.local.cardd:sample

fail() {
	echo "$*" >&2
	exit 1
}

write_config() {
	local i=$1
	cat >"$dir/${nodes[i]}.yaml" <<-END
		# Written by scripts/run.sh at each start.
		node: ${nodes[i]}
		data_dir: ${nodes[i]}
		pool: volumes
		iscsi: {listen: "127.0.0.1:$((iscsi + i))"}
		admin: {listen: "127.0.0.1:$((admin + i))"}
		cluster:
		  listen: 127.0.0.1:$((cluster + 2 * i))
		  join: ["127.0.0.1:$cluster", "127.0.0.1:$((cluster + 2))", "127.0.0.1:$((cluster + 4))"]
		  expect: 3
		  key_file: cluster.key
		cache: {memory: 128MiB}
		volumes:
		  - {name: sample, size: 1GiB}
	END
}

is_ready() (
	local i=$1 status
	[[ -S $dir/${nodes[i]}/admin.sock ]] &&
		exec 3<>"/dev/tcp/127.0.0.1/$((admin + i))" &&
		printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 &&
		read -r -t 5 _ status _ <&3 &&
		[[ $status == 200 ]]
) 2>/dev/null

check_running() {
	local i
	for i in "${!nodes[@]}"; do
		if ! kill -0 "${pids[i]}" 2>/dev/null; then
			tail -n 5 "$dir/${nodes[i]}.log" >&2
			fail "Node ${nodes[i]} did not start. For other ports: make run ISCSI_PORT=13260 ADMIN_PORT=19260 CLUSTER_PORT=17946"
		fi
	done
}

stop() {
	trap '' INT TERM HUP
	kill "${pids[@]}" 2>/dev/null || true
	wait
}

for i in "${!nodes[@]}"; do
	if is_ready "$i"; then
		fail "The cluster in $dir is already running."
	fi
done
mkdir -p "$dir/volumes"
[[ -s $dir/cluster.key ]] || (umask 077 && "$cardd" keygen >"$dir/cluster.key")

trap stop EXIT
trap 'exit 0' INT TERM HUP
for i in "${!nodes[@]}"; do
	write_config "$i"
	"$cardd" serve "$dir/${nodes[i]}.yaml" >"$dir/${nodes[i]}.log" 2>&1 &
	pids+=($!)
done
for i in "${!nodes[@]}"; do
	until is_ready "$i"; do
		check_running
		((SECONDS < 120)) || fail "Node ${nodes[i]} is not ready after two minutes; see $dir/${nodes[i]}.log."
		sleep 0.1
	done
done

cat <<END

Three nodes are serving the writable 1 GiB volume "sample" on ports $iscsi, $((iscsi + 1)) and $((iscsi + 2)).

With QEMU's tools (Debian: qemu-utils and qemu-block-extra), write through one node and read through another:

  qemu-img info iscsi://127.0.0.1:$iscsi/$target/0
  qemu-io -f raw -c 'write -P 42 0 1M' iscsi://127.0.0.1:$iscsi/$target/0
  qemu-io -f raw -c 'read -P 42 0 1M' iscsi://127.0.0.1:$((iscsi + 1))/$target/0

As a disk of this machine (Debian: open-iscsi):

  sudo iscsiadm -m discovery -t sendtargets -p 127.0.0.1:$iscsi
  sudo iscsiadm -m node -T $target -p 127.0.0.1:$iscsi --login

Watch it at http://127.0.0.1:$admin/ or with:

  $cardd top --config $dir/a.yaml

Configs, logs and data are in $dir. The nodes are processes ${pids[*]}. Ctrl-C stops them.
END
wait
