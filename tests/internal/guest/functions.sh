# Functions for guest scripts. A PORTAL is ADDRESS:PORT.

# retry COMMAND... runs it until it succeeds, for at least two minutes.
retry() {
	local tries=600
	until "$@"; do
		tries=$((tries - 1))
		[ $tries -gt 0 ] || { echo "gave up on: $*" >&2; return 1; }
		sleep 0.2
	done
}

# iscsi_discover PORTAL records and prints the targets and portals it offers.
iscsi_discover() {
	pidof iscsid >/dev/null || iscsid
	iscsiadm -m discovery -t sendtargets -p "$1"
}

# iscsi_set TARGET KEY VALUE changes a setting on all of the target's portals.
iscsi_set() { iscsiadm -m node -T "$1" -o update -n "$2" -v "$3"; }

# iscsi_chap TARGET USER SECRET [TARGET_USER TARGET_SECRET]
iscsi_chap() {
	iscsi_set "$1" node.session.auth.authmethod CHAP
	iscsi_set "$1" node.session.auth.username "$2"
	iscsi_set "$1" node.session.auth.password "$3"
	if [ $# = 5 ]; then
		iscsi_set "$1" node.session.auth.username_in "$4"
		iscsi_set "$1" node.session.auth.password_in "$5"
	fi
}

# iscsi_disks TARGET prints the device of each path, and fails if one lacks it.
iscsi_disks() {
	local session disk found=1
	for session in /sys/class/iscsi_session/*; do
		[ "$(cat "$session/targetname" 2>/dev/null)" = "$1" ] || continue
		disk=/dev/$(ls "$session"/device/target*/*/block 2>/dev/null)
		blockdev --getsize64 "$disk" >/dev/null 2>&1 || return 1
		echo "$disk"
		found=0
	done
	return $found
}

# iscsi_login TARGET logs in on all portals, and waits for the disks.
iscsi_login() {
	iscsiadm -m node -T "$1" --login
	retry iscsi_disks "$1" >/dev/null
}

iscsi_logout() { iscsiadm -m node -T "$1" --logout; }

# multipath_start runs udev and multipathd. Call it before iscsi_login, and pass
# any device stanza in ExtraFiles as /etc/multipath/conf.d/NAME.conf.
multipath_start() {
	printf 'defaults {\n find_multipaths strict\n user_friendly_names yes\n}\n' >/etc/multipath.conf
	/usr/lib/systemd/systemd-udevd --daemon --resolve-names=never
	multipathd -d >/run/multipathd.log 2>&1 &
	retry multipathd show daemon >/dev/null 2>&1
}

# multipath_has COUNT succeeds if that many paths are up and in a map.
multipath_has() {
	[ "$(multipathd show paths raw format '%t %T' | grep -c '^active *ready')" = "$1" ]
}

# multipath_wait COUNT waits for that many paths of /dev/mapper/mpatha.
multipath_wait() {
	retry multipath_has "$1" && retry test -b /dev/mapper/mpatha || { cat /run/multipathd.log; return 1; }
}

# multipath_prefers PORTAL succeeds if its path alone has ALUA's optimized priority.
multipath_prefers() {
	local disk
	disk=$(multipathd show paths raw format '%d %p %t' | awk '$2 == 50 && $3 == "active" { print $1 }')
	[ "$(cat /sys/block/"$disk"/device/../../connection*/iscsi_connection/*/persistent_port 2>/dev/null)" = "${1##*:}" ]
}

# keep_writing syncs one new file after another to /mnt, and lists each in /run/sums.
keep_writing() {
	local n=0
	: >/run/sums
	trap 'echo $? >/run/writer.status' EXIT
	until [ -e /run/stop ]; do
		n=$((n + 1))
		head -c 20000 /dev/urandom >/run/next
		dd if=/run/next of=/mnt/$n bs=20000 conv=fsync status=none
		echo "$(md5sum </run/next | cut -c-32)  /mnt/$n" >>/run/sums
		sleep 0.1 # so that the volume cannot fill up
	done
}

written() { cat /run/sums 2>/dev/null | wc -l; }
writer_reached() { [ -e /run/writer.status ] || [ "$(written)" -ge "$1" ]; }

# await_writes COUNT waits for that many more files, and fails if the writer has.
await_writes() {
	retry writer_reached $(($(written) + $1))
	[ ! -e /run/writer.status ]
}

stop_writing() {
	touch /run/stop
	retry test -s /run/writer.status
	[ "$(cat /run/writer.status)" = 0 ]
}
