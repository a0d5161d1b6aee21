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
	hostname "${NAME:-guest}"
	# A module may refuse to load, such as one for a feature that the CPU lacks.
	for module in /modules/*; do insmod "$module" 2>/dev/null; done

	if [ -n "$ADDRESS" ]; then
		ip address add 10.0.2.15/24 dev eth0
		ip address add "$ADDRESS/24" dev eth1
		for link in lo eth0 eth1; do ip link set $link up; done
	else
		# lo stays down, so that the loopback addresses lead to the host.
		echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet
		ip address add 127.0.0.15/24 dev eth0 scope global
		ip link set eth0 up
		ip route add 127.0.0.0/8 via 127.0.0.1
	fi

	if [ -n "$ROOT_DRIVE" ]; then
		mount -t ext4 "$ROOT_DRIVE" /mnt || exit
		for directory in proc sys dev run; do mount --move /$directory /mnt/$directory; done
		exec switch_root /mnt /bin/busybox sh /run/guest/init on-drive
	fi
else
	/bin/busybox --install -s /usr/bin
fi

cp -R /run/guest/files/. /
if [ -n "$SYSTEMD" ]; then
	mkdir -p /run/systemd/system/multi-user.target.wants
	cat >/run/systemd/system/console.service <<-END
		[Unit]
		After=multi-user.target
		[Service]
		ExecStart=/bin/sh /run/guest/console.sh
		StandardInput=tty
		TTYPath=/dev/ttyS0
	END
	ln -s ../console.service /run/systemd/system/multi-user.target.wants/
	exec /usr/lib/systemd/systemd --unit=multi-user.target
fi
. /run/guest/console.sh
