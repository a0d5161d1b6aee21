#!/bin/busybox sh
# The guest's first process. With ROOT_DRIVE it runs twice: in the initramfs,
# and again on the drive.
export PATH=/usr/sbin:/usr/bin

if [ "$1" != on-drive ]; then
	/bin/busybox --install -s /usr/bin
	mount -t proc proc /proc
	mount -t sysfs sys /sys
	mount -t devtmpfs dev /dev
	mount -t tmpfs run /run
	mkdir /run/lock
	cp -a /run.d /run/guest
	cp /init /run/guest/init
	stty -echo
	hostname guest
	# A module may refuse to load, such as one for a feature that the CPU lacks.
	for module in /modules/*; do insmod "$module" 2>/dev/null; done

	# lo stays down, so that the loopback addresses lead to the host.
	echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet
	ip address add 127.0.0.15/24 dev eth0 scope global
	ip link set eth0 up
	ip route add 127.0.0.0/8 via 127.0.0.1

	if [ -n "$ROOT_DRIVE" ]; then
		mount -t ext4 "$ROOT_DRIVE" /mnt || exit
		for directory in proc sys dev run; do mount --move /$directory /mnt/$directory; done
		exec switch_root /mnt /bin/busybox sh /run/guest/init on-drive
	fi
else
	/bin/busybox --install -s /usr/bin
fi

cp -R /run/guest/files/. /
# Each line from the console is a script in base64.
while echo "guest command exited with $?" && read -r line; do
	sh -ec ". /run/guest/functions.sh; $(echo "$line" | base64 -d)" </dev/null
done
