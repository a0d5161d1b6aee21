# Functions for the lab's guests, beside those of package guest.
iqn=iqn.2026-01.test.lab
server=10.0.0.10
second_portal=10.0.0.20
lio=/sys/kernel/config/target

common_up() {
	dd if=/proc/kmsg of=/dev/null bs=1M count=1 status=none # skip the boot
	cat /proc/kmsg >/dev/ttyS1 &
	mkdir -p /data
	mount -t ext4 "$1" /data
	mkdir -p /data/nfs/sm /data/nfs/sm.bak
	ln -s /data/nfs /var/lib/nfs
	rpcbind
	rpc.statd
}

# export_lun NAME STORE ATTRIBUTES ADDRESS... exports a device, or a file behind the page cache.
export_lun() {
	local name=$1 attributes=$3 group=$lio/iscsi/$iqn:$1/tpgt_1
	local disk=$lio/core/iblock_0/$1 control=udev_path=$2
	if [ -f "$2" ]; then
		disk=$lio/core/fileio_0/$1 control=fd_dev_name=$2,fd_dev_size=$(stat -c %s "$2"),fd_buffered_io=1
	fi
	shift 3
	mkdir -p "$disk" "$group/lun/lun_0"
	echo "$control" >"$disk/control"
	echo "$name" | md5sum | cut -c-32 >"$disk/wwn/vpd_unit_serial"
	echo 1 >"$disk/enable"
	for setting in $attributes; do echo "${setting#*=}" >"$disk/attrib/${setting%=*}"; done
	ln -s "$disk" "$group/lun/lun_0/disk"
	for address; do mkdir "$group/np/$address:3260"; done
	for setting in authentication=0 demo_mode_write_protect=0 generate_node_acls=1 cache_dynamic_acls=1; do
		echo "${setting#*=}" >"$group/attrib/${setting%=*}"
	done
	echo 1 >"$group/enable"
}

storage_up() {
	common_up /dev/vda
	ip address add $second_portal/24 dev eth1
	mkdir -p /data/share /run/rpc_pipefs /var/target/pr
	touch /var/lib/nfs/etab
	echo '/data/share 10.0.0.0/24(rw,no_root_squash,no_subtree_check,fsid=0)' >/etc/exports
	mount -t rpc_pipefs pipefs /run/rpc_pipefs
	mount -t nfsd nfsd /proc/fs/nfsd
	exportfs -r
	nfsdcld -p /run/rpc_pipefs
	rpc.mountd
	rpc.nfsd 8
	mount -t configfs config /sys/kernel/config
	export_lun single /dev/vdb '' $server
	export_lun multi /dev/vdc '' $server $second_portal
	export_lun small /dev/vdd '' $server
	export_lun wide /dev/vde 'emulate_tpu=1 emulate_tpws=1' $server $second_portal
	[ -e /data/thin ] || truncate -s 192M /data/thin
	export_lun thin /data/thin 'emulate_tpu=1 block_size=4096' $server
}

# grow_lun NAME BYTES
grow_lun() {
	truncate -s "$2" "/data/$1"
	sync "/data/$1"
	echo "fd_dev_size=$2" >"$lio/core/fileio_0/$1/control"
}

end_grace() {
	for switch in /proc/fs/nfsd/v4_end_grace /proc/fs/lockd/nlm_end_grace; do
		[ "$(cat $switch)" = Y ] || echo Y >$switch
	done
}

in_grace() { [ "$(cat /proc/fs/lockd/nlm_end_grace)" = N ]; }

# expire_client ADDRESS makes the server forget an NFSv4 client and its locks.
expire_client() {
	for info in $(grep -l "address: \"$1:" /proc/fs/nfsd/clients/*/info); do
		echo expire >"${info%info}ctl"
	done
}

# is_locked FILE succeeds if the server holds a write lock on it.
is_locked() { grep -q " WRITE .*:$(stat -c %i "$1") " /proc/locks; }

host_up() {
	common_up /dev/vda
	mkdir -p /mnt/nfs3 /mnt/nfs4
	mount.nfs storage:/data/share /mnt/nfs3 -o vers=3
	mount.nfs storage:/ /mnt/nfs4 -o vers=4.2
	iscsi_discover $server
	iscsi_login $iqn:single
	ln -s "$(iscsi_disks $iqn:single)" /dev/lun
}

# lun_up NAME logs in to a LUN, which is then /dev/NAME. Its commands outwait any cut.
lun_up() {
	[ ! -e "/dev/$1" ] || return 0
	iscsi_set "$iqn:$1" node.session.timeo.replacement_timeout 600
	iscsi_login "$iqn:$1"
	ln -s "$(iscsi_disks "$iqn:$1")" "/dev/$1"
}

# sysfs_of DEVICE
sysfs_of() { echo "/sys/block/$(basename "$(readlink -f "$1")")"; }

# persist ARGUMENT... is sg_persist that gets past unit attentions.
persist() {
	sg_persist -n "$@" 2>/dev/null || sg_persist -n "$@" 2>/dev/null || sg_persist -n "$@"
}

clear_reservations() {
	persist --out --register-ignore --param-sark=1 "$1"
	persist --out --clear --param-rk=1 "$1"
}

is_reserved() { persist --read-reservation "$1" | grep -q Key=; }

# serve DIR runs the node of DIR/cardd.yaml, and restarts it as its unit would.
# A further call takes over, and does not wait for a process that cannot end.
serve() {
	local turn=$(cat /proc/sys/kernel/random/uuid)
	echo "$turn" >"$1/turn"
	while [ ! -e "$1/stop" ] && [ "$(cat "$1/turn")" = "$turn" ]; do
		sh -c 'echo $$ >$0/pid; exec cardd serve $0/cardd.yaml' "$1" || echo "exit status $?" | tee -a "$1/exits"
		[ -e "$1/stop" ] || sleep 2
	done 2>&1 </dev/null | while read -r line; do echo "${1##*/} $line"; done >/dev/ttyS1 &
}

is_gone() { [ ! -e "/proc/$(cat "$1/pid")" ]; }

# halt_node DIR SIGNAL
halt_node() {
	touch "$1/stop"
	is_gone "$1" || kill "-$2" "$(cat "$1/pid")"
	retry is_gone "$1"
}

# multipath_up NAME
multipath_up() {
	multipath_start
	iscsiadm -m discovery -t sendtargets -p $server
	iscsi_login "$iqn:$1"
	for disk in $(iscsi_disks "$iqn:$1"); do retry multipath -a "$disk"; done
	for disk in $(iscsi_disks "$iqn:$1"); do multipathd add path "$disk"; done
	multipath_wait 2
}
