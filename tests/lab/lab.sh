# Functions for the lab's guests, beside those of package guest.
iqn=iqn.2026-01.test.lab
server=10.0.0.10
second_portal=10.0.0.20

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

# export_lun NAME DEVICE ADDRESS...
export_lun() {
	local config=/sys/kernel/config/target name=$1 device=$2
	local disk=$config/core/iblock_0/$name group=$config/iscsi/$iqn:$name/tpgt_1
	shift 2
	mkdir -p "$disk" "$group/lun/lun_0"
	echo "udev_path=$device" >"$disk/control"
	echo "$name" | md5sum | cut -c-32 >"$disk/wwn/vpd_unit_serial"
	echo 1 >"$disk/enable"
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
	export_lun single /dev/vdb $server
	export_lun multi /dev/vdc $server $second_portal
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
serve() {
	while [ ! -e "$1/stop" ]; do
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

multipath_up() {
	multipath_start
	iscsiadm -m discovery -t sendtargets -p $server
	iscsi_login $iqn:multi
	for disk in $(iscsi_disks $iqn:multi); do retry multipath -a "$disk"; done
	for disk in $(iscsi_disks $iqn:multi); do multipathd add path "$disk"; done
	multipath_wait 2
}
